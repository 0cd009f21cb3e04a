"""What the manual's snippets take for granted: a reader's own models and data."""

import torch
from torch import nn

G, D = nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4)), nn.Linear(4, 1)
model = nn.Linear(4, 1)
loader = torch.utils.data.DataLoader(torch.randn(64, 4), batch_size=16)

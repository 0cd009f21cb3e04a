"""Lightning and Accelerate give what a hand-written loop gives, or are refused."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from torch import nn

from tests.helpers import every_optimizer, reevaluating, regression
from torch_gmp import GMP, StochasticGMP, prox

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning", "ignore::DeprecationWarning")
BATCHES = list(torch.randn(8, 4, 3, generator=torch.Generator().manual_seed(0)))
CLIP = 0.5


def loss_on(model, batch):
    return (model(batch) - batch[:, :2]).square().mean()


def by_hand(make, accumulate=1):
    model, _ = regression()
    opt = make(model.parameters())
    for first in range(0, len(BATCHES), accumulate):

        def closure(first=first):
            opt.zero_grad()
            loss_on(model, torch.cat(BATCHES[first : first + accumulate])).backward()
            nn.utils.clip_grad_norm_(model.parameters(), CLIP)

        opt.step(closure)
    return model.state_dict()


class Automatic(lightning.LightningModule):
    def __init__(self, make):
        super().__init__()
        self.model, self.make = regression()[0], make

    def training_step(self, batch):
        return loss_on(self.model, batch)

    def configure_optimizers(self):
        return self.make(self.parameters())


class Manual(Automatic):
    automatic_optimization = False

    def training_step(self, batch):
        opt = self.optimizers()

        def closure():
            opt.zero_grad()
            self.manual_backward(loss_on(self.model, batch))
            self.clip_gradients(opt, CLIP, "norm")

        if self.make is StochasticGMP:
            closure()
            opt.step()
        else:
            opt.step(closure=closure)
        with opt.averaged(), pytest.raises(RuntimeError, match="after the block"):
            opt.optimizer.step()


def fit(module, batches=BATCHES, checkpoint=None, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(accelerator="cpu", **quiet | {"max_epochs": 1} | options)
    trainer.fit(module, torch.utils.data.DataLoader(batches, batch_size=None), ckpt_path=checkpoint)
    return trainer


@every_optimizer
def test_lightning_automatic_and_manual(make):
    automatic, manual = Automatic(make), Manual(make)
    fit(automatic, gradient_clip_val=CLIP)
    fit(manual)
    torch.testing.assert_close(automatic.model.state_dict(), by_hand(make))
    torch.testing.assert_close(manual.model.state_dict(), by_hand(make))


def test_lightning_accumulation():
    fit(module := Automatic(StochasticGMP), gradient_clip_val=CLIP, accumulate_grad_batches=2)
    torch.testing.assert_close(module.model.state_dict(), by_hand(StochasticGMP, accumulate=2))


@reevaluating
def test_lightning_accumulation_with_reevaluation_is_refused(make):
    with pytest.raises(RuntimeError, match="accumulated over 2 batches"):
        fit(Automatic(make), accumulate_grad_batches=2)


@every_optimizer
def test_lightning_may_skip_a_batch(make):
    class Skipping(Automatic):
        def training_step(self, batch, batch_idx):
            return None if batch_idx % 2 == 0 else super().training_step(batch)

    assert fit(Skipping(make)).optimizers[0].diagnostics().steps == 4


@every_optimizer
def test_lightning_resumes_exactly(make, tmp_path):
    whole, first, second = (Automatic(lambda params: make(params, prox=prox.Ball(2.0))) for _ in range(3))
    fit(whole, max_epochs=2)
    fit(first).save_checkpoint(tmp_path / "last.ckpt")
    fit(second, checkpoint=tmp_path / "last.ckpt", max_epochs=2)
    torch.testing.assert_close(second.state_dict(), whole.state_dict(), rtol=0, atol=0)


@every_optimizer
@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_lightning_mixed_precision(make, precision):
    scaler = torch.amp.GradScaler("cpu", init_scale=128.0) if precision == "16-mixed" else None
    module, plugin = Automatic(make), lightning.pytorch.plugins.MixedPrecision(precision, "cpu", scaler)
    if scaler and make is not StochasticGMP:
        with pytest.raises(RuntimeError, match="16-mixed"):
            fit(module, plugins=[plugin])
    else:
        before = loss_on(module.model, torch.cat(BATCHES))
        fit(module, plugins=[plugin], max_epochs=10)  # the first steps are a warm-up
        assert loss_on(module.model, torch.cat(BATCHES)) < before / 2


@pytest.fixture(autouse=True)
def _forget_accelerator():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def accelerated(make, accumulate=1, scaler=None, pass_closure=True):
    accelerator, (model, _) = Accelerator(cpu=True, gradient_accumulation_steps=accumulate), regression()
    accelerator.scaler = scaler  # what mixed_precision="fp16" sets up on a GPU
    model, opt = accelerator.prepare(model, make(model.parameters()))
    for batch in BATCHES:

        def closure(batch=batch):
            accelerator.backward(loss_on(model, batch))
            if accelerator.sync_gradients and not scaler:
                accelerator.clip_grad_norm_(model.parameters(), CLIP)

        with accelerator.accumulate(model):
            if scaler or not pass_closure:
                closure()
            opt.step(closure if pass_closure else None)
            opt.zero_grad()
    return model.state_dict()


@every_optimizer
def test_accelerate(make):
    torch.testing.assert_close(accelerated(make), by_hand(make))


def test_accelerate_accumulation():
    torch.testing.assert_close(accelerated(StochasticGMP, 2, pass_closure=False), by_hand(StochasticGMP, 2))


@every_optimizer
def test_accelerate_accumulation_with_a_closure_is_refused(make):
    with pytest.raises(RuntimeError, match="accumulated over 2 batches"):
        accelerated(make, accumulate=2)


def test_accelerate_with_a_scaler():
    scaler = torch.amp.GradScaler("cpu")
    assert accelerated(StochasticGMP, scaler=scaler, pass_closure=False)["0.bias"].ne(regression()[0][0].bias).all()
    with pytest.raises(RuntimeError, match="leaves its gradients scaled"):
        accelerated(GMP, scaler=scaler)

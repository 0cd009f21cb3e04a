"""Running independent jobs on several processes of one thread each."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

import torch
from tqdm import tqdm

Jobs = Sequence[Callable[[], object]]


def use_one_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def run_all(jobs: Jobs, processes: int) -> None:
    run_in_rounds([jobs], processes)


def run_in_rounds(rounds: Sequence[Jobs], processes: int) -> None:
    """A round starts when the last has ended. All share the processes, whose imports take seconds."""
    if processes == 1:
        for jobs in rounds:
            for job in tqdm(jobs, unit="job"):
                job()
        return
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), use_one_thread)
    try:
        for jobs in rounds:
            for done in tqdm(as_completed([pool.submit(job) for job in jobs]), total=len(jobs), unit="job"):
                done.result()
    except BaseException:
        for process in multiprocessing.active_children():  # what they have finished is on disk
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)

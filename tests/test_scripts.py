import json
import math
import platform
import re
import runpy
import sys
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import torch

from examples.common.images import to_unit_range
from examples.common.networks import LATENT
from scripts.neural import sweep, tasks
from scripts.neural.conditions import CONDITIONS
from scripts.neural.filled_digits import filled
from scripts.neural.image_scores import frechet_distance, precision_recall
from scripts.neural.plan import Plan
from scripts.neural.rematch import Rematch, ratio_with_interval
from scripts.neural.stress import Stress
from scripts.neural.tasks import IMAGE_GANS, Suite
from scripts.neural.training import Run, Trainer
from scripts.speed import games, hard, loops, rows
from scripts.store import Store
from tests.helpers import PEERS_REQUIRED, run_python

pytestmark = pytest.mark.usefixtures("digits_read_once")


@pytest.fixture
def quickly(monkeypatch, capsys):
    """Runs a script in this process, because a new one spends most of its time on imports. Returns what it printed."""

    def run(script, *flags):
        monkeypatch.setattr("sys.argv", [script, "--quick", *map(str, flags)])
        runpy.run_module(f"scripts.{script}", run_name="__main__")
        return capsys.readouterr().out

    yield run
    torch.set_flush_denormal(False)


@pytest.fixture
def quick_neural(quickly, tmp_path):
    return partial(quickly, "neural", "--tasks", "constrained", "--jobs", 1, "--out", tmp_path)


def test_frechet_distance_of_known_gaussians():
    real = torch.randn(20_000, 3)
    assert frechet_distance(real, real) == pytest.approx(0, abs=1e-6)
    assert frechet_distance(real, 2 * torch.randn(20_000, 3) + 1) == pytest.approx(3 + 3, rel=0.05)


def test_collapse_keeps_precision_and_loses_recall():
    precision, recall = precision_recall(torch.randn(500, 2), 0.05 * torch.randn(500, 2))
    assert precision > 0.9 > 0.1 > recall


def test_the_sweep_walks_to_the_optimum_and_brackets_it():
    tried = []

    def result(run):
        tried.append(run)
        best_lr = 3e-4 if run.decay else 1e-4  # the search assumes that decay allows a higher rate
        score = abs(math.log(run.lr / best_lr)) + abs(math.log(run.ratio / 3)) + run.decay + run.betas[0]
        return {"last": {"score": score}, "average": {"score": score}}

    best = sweep.tune(Run("dcgan", "Adam", 0), result)["last"]
    assert (best.lr, best.ratio, best.decay, best.betas) == (1e-4, 3, False, (0.0, 0.9))
    assert {replace(best, lr=3e-5), replace(best, lr=3e-4)} <= set(tried)


def test_a_wide_sweep_finds_betas_that_win_only_at_their_own_rate():
    def result(run):
        best_lr, floor = (3e-2, 2) if run.betas == (0.5, 0.999) else (3e-3, 1)
        score = floor + abs(math.log(run.lr / best_lr)) + abs(math.log(run.ratio)) + (not run.decay)
        return {"last": {"score": score}, "average": {"score": score}}

    start = Run("dcgan", "Adam", 0)
    usual, wide = (sweep.tune(start, result, wide=flag)["last"] for flag in (False, True))
    assert (usual.lr, usual.betas) == (3e-2, (0.5, 0.999))
    assert (wide.lr, wide.betas) == (3e-3, (0.0, 0.9))


def test_ranking_finds_the_averages_optimum_far_from_the_last_iterates():
    def result(run):
        last = abs(math.log(run.lr / 1e-2)) + abs(math.log(run.ratio)) + (not run.decay) + run.betas[0]
        average = abs(math.log(run.lr / 1e-3)) + abs(math.log(run.ratio / 10)) + run.decay + run.betas[0]
        return {"last": {"score": last}, "average": {"score": average}}

    start = Run("dcgan", "Adam", 0)
    best = replace(start, lr=1e-3, ratio=10, betas=(0.0, 0.9))
    assert sweep.tune(start, result, wide=True)["average"] != best
    ranked = sweep.rank(start, result)
    assert ranked["average"][0] == best
    assert ranked["last"][0] == replace(best, lr=1e-2, ratio=1, decay=True)


def test_a_rematch_sees_through_one_lucky_seed_and_scores_only_new_ones(tmp_path):
    def result(run):
        if run.method == "Adam":
            score = 2 + abs(math.log10(run.lr / 1e-2)) + abs(math.log(run.ratio)) + (not run.decay) + 2 * run.betas[0]
            score -= 0.6 * (run.lr == 3e-2 and run.seed == 0)
        else:
            score = 1.0 if run.seed >= 3 else 100.0
        return {"last": {"score": score}, "average": {"score": score}}

    plan = Plan(Suite(tmp_path, tmp_path))
    plan.result = result
    assert plan.settings("dcgan", "Adam")["average"].lr == 3e-2
    line = "| dcgan | average | 1 | 2 | 0.50 (0.50 to 0.50) | 12 of 12 | lr 0.01, decay, betas (0.0, 0.9) |"
    assert line in Rematch(plan).write_report(["dcgan"])


def test_a_rematch_falls_back_on_the_documented_settings_if_the_search_misses_them(tmp_path):
    def result(run):
        found_by_no_search = (run.lr, run.decay, run.ratio, run.betas) == (0.01, True, 0.3, (0.0, 0.9)) and run.seed > 2
        score = 0.5 if found_by_no_search else 2.0 if run.method == "Adam" else 1.0
        return {"last": {"score": score}, "average": {"score": score}}

    plan = Plan(Suite(tmp_path, tmp_path))
    plan.result = result
    line = "| 1 | 0.5 | 2.00 (2.00 to 2.00) | 0 of 12 | lr 0.01, decay, betas (0.0, 0.9), ratio 0.3 |"
    assert Rematch(plan).write_report(["dcgan"]).count(line) == 2


def test_a_rematch_meets_the_known_winners_of_finer_grids(tmp_path):
    def result(run):
        return {iterate: {"score": 0.5 if run.lr == 0.005 else 1.0} for iterate in sweep.ITERATES}

    plan = Plan(Suite(tmp_path, tmp_path))
    plan.result = result
    report = Rematch(plan).write_report(["constrained", "dcgan"])
    assert "| constrained | average | 1 | 0.5 | 2.00 (2.00 to 2.00) | 0 of 12 | lr 0.005, decay" in report
    assert "| dcgan | average | 1 | 1 |" in report


def distance_from(rates, run):
    return sum(abs(math.log(rate / best)) for rate, best in zip(run.rates, rates, strict=True))


def test_a_rematch_finds_rates_between_the_steps_of_the_first_search(tmp_path):
    def result(run):
        adam = 1 + distance_from((0.0017, 0.0017 * 5.2), run) + run.decay + run.betas[0]
        return {iterate: {"score": adam if run.method == "Adam" else 1.0} for iterate in sweep.ITERATES}

    plan = Plan(Suite(tmp_path, tmp_path))
    plan.result = result
    rematch = Rematch(plan)
    assert result(rematch.champions("conv-gan")["average"])["average"]["score"] > 1.5
    assert rematch.write_report(["conv-gan"]).count("| lr 0.0017, betas (0.0, 0.9), ratio 5.2 |") == 2


def test_the_finer_grid_spreads_towards_each_iterates_best():
    def result(run):
        return {
            "last": {"score": distance_from((0.0052, 0.001), run) + (not run.decay)},
            "average": {"score": distance_from((0.001, 0.00019), run) + run.decay},
        }

    ranked = sweep.rank_finer(Run("dcgan", "Adam", 0, lr=0.001), result)
    best = {iterate: (runs[0].lr, runs[0].ratio, runs[0].decay) for iterate, runs in ranked.items()}
    assert best == {"last": (0.0052, 0.19, True), "average": (0.001, 0.19, False)}


def test_a_rematch_plays_the_variant_that_it_names(tmp_path):
    def result(run):
        score = 2.0 if run.method == "Adam" else run.lr
        return {"last": {"score": score}, "average": {"score": score}}

    plan = Plan(Suite(tmp_path, tmp_path))
    plan.result = result
    report = Rematch(plan, "StochasticGMP+slow-generator").write_report(["dcgan"])
    assert "| StochasticGMP+slow-generator | Adam |" in report
    assert "| dcgan | average | 0.4 | 2 | 0.20 (0.20 to 0.20) | 12 of 12 |" in report


def test_a_rematch_shows_a_mixtures_modes_and_good_samples(tmp_path):
    def result(run):
        good = 0.9 if run.method == "Adam" else 0.8
        return {iterate: {"score": 1 - good, "modes": 8, "good": good} for iterate in sweep.ITERATES}

    plan = Plan(Suite(tmp_path, tmp_path))
    plan.result = result
    assert "| ring | last | 8, 80% | 8, 90% | 2.00 (2.00 to 2.00) | 0 of 12 |" in Rematch(plan).write_report(["ring"])


def test_a_stress_test_gives_adam_its_documented_settings_and_reports_only_the_runs_that_it_planned(tmp_path):
    seen = []

    def result(run):
        seen.append(run)
        if run.method == "Adam":
            assert (run.lr, run.decay, run.ratio, run.betas) == (0.003, True, 3.0, (0.5, 0.999))
            return {"last": {"score": 4.0}, "average": {"score": 10.0}}
        assert run == Run("group-robust", "StochasticGMP", run.seed, run.condition)
        return {iterate: {"score": 2.0 ** (run.seed - 100)} for iterate in sweep.ITERATES}

    plan = Plan(Suite(tmp_path, tmp_path, development=True))
    plan.result = result
    for job in Stress(plan).rounds(["group-robust"])[0]:
        job()
    planned = seen.copy()
    report = Stress(plan).write_report(["group-robust"])
    assert len(planned) == len(set(seen)) == 2 * (5 * 3 + 3)
    assert "| batch 16 | 0.50 / 0.20 |" in report
    assert "| 10 times as long | 0.25 / 0.10 |" in report
    assert "| batch 16 | 2.000 (1.000 to 4.000) / 2.000 (1.000 to 4.000) | 4.000 / 10.000 |" in report


@pytest.mark.parametrize("failing", [["Adam"], ["StochasticGMP"], ["StochasticGMP", "Adam"]])
def test_a_stress_test_names_who_diverged_even_on_one_seed(tmp_path, failing):
    def result(run):
        if run.method in failing and (run.condition, run.seed) == ("batch 16", 2):
            return {iterate: {"score": math.inf} for iterate in sweep.ITERATES} | {
                "diverged": "the weights are not finite"
            }
        return {iterate: {"score": 0.0, "modes": 25, "good": 1.0} for iterate in sweep.ITERATES}

    plan = Plan(Suite(tmp_path, tmp_path))
    plan.result = result
    report = Stress(plan).write_report(["grid"])
    assert f"| batch 16 | {' and '.join(failing)} diverged |" in report
    assert "| batch 256 | 1.00 / 1.00 |" in report


def test_the_ratios_interval_pairs_the_seeds():
    theirs = [1.0, 10.0, 100.0]
    ours = [score * math.exp(log) for score, log in zip(theirs, (-0.1, 0, 0.1), strict=True)]
    assert ratio_with_interval(ours, theirs) == "1.00 (0.78 to 1.28)"  # exp(4.303 * 0.1 / sqrt(3)) is 1.28
    assert ratio_with_interval(ours, [1.0, math.inf, 1.0]) == "1 diverged"


@pytest.mark.parametrize(
    ("variant", "rates"), [("", [1, 1]), ("+slow-critic", [1, 0.4]), ("+slow-generator", [0.4, 1])]
)
def test_only_the_slow_player_has_a_lower_rate(tmp_path, variant, rates):
    suite = Suite(tmp_path, tmp_path, development=False, quick=True)
    run = Plan(suite).settings("ring", f"StochasticGMP{variant}")["average"]
    trainer = Trainer(suite.game("ring", 8, with_prox=True), run, CONDITIONS["usual"])
    assert list(trainer.train(2)) == [1, 2]
    assert [optimizer.param_groups[0]["lr"] for optimizer in trainer.optimizers] == rates


def test_a_stored_result_is_not_computed_again(tmp_path):
    assert Store(tmp_path).get({"eps": 0.5}, lambda: {"calls": 3}) == {"eps": 0.5, "calls": 3}
    assert Store(tmp_path).get({"eps": 0.5}, pytest.fail)["calls"] == 3


def test_the_paper_script(quickly, tmp_path):
    printed = quickly("paper", "--cap", 16, "--jobs", 1, "--out", tmp_path)
    assert "4; 5; 7; 8; 10; 11; 14; 15" in printed
    assert len(list(tmp_path.glob("quick/figures_*.png"))) == 5
    assert (tmp_path / "quick/results.csv").read_text().startswith("panel,series,eps")


@pytest.mark.parametrize("task", IMAGE_GANS)
def test_each_image_gan_draws_and_judges_28x28_images(task):
    generator, discriminator = IMAGE_GANS[task][0]()
    images = generator(torch.randn(3, LATENT))
    assert images.shape == (3, 2 if task.startswith("conditional") else 1, 28, 28)
    assert task == "style-gan" or images[:, 0].abs().max() <= 1  # its last layer is linear
    assert discriminator(images).shape == (3, 1)


def test_the_conditional_gans_real_images_keep_their_labels(tmp_path):
    suite = Suite(tmp_path, tmp_path, development=True)
    known = to_unit_range(suite._data.images)
    for image, label in suite.game("conditional-gan", 4, with_prox=True)._real(4):
        assert (label == suite._data.labels[(known - image).abs().sum((1, 2, 3)).argmin()]).all()


@pytest.mark.parametrize("task", ["style-gan", "conditional-gan", "conditional-mlp", "conv1d-gan", "transformer-gan"])
def test_every_weight_of_a_named_gan_is_trained(task, tmp_path):
    game = Suite(tmp_path, tmp_path, development=True).game(task, 4, with_prox=True)
    trainer = Trainer(game, Run(task, "StochasticGMP", 0), CONDITIONS["usual"])
    assert list(trainer.train(1)) == [1]
    assert all(param.grad is not None for param in trainer.min_params + trainer.max_params)


@pytest.mark.parametrize("method", ["StochasticGMP", "GMP", "Adam", "ExtraAdam", "Prodigy"])
def test_the_loop_clips_the_critic_alone_for_every_method(method, tmp_path):
    game = Suite(tmp_path, tmp_path, development=True).game("clipped-wgan", 4, with_prox=True)
    trainer = Trainer(game, Run("clipped-wgan", method, 0), CONDITIONS["usual"])
    next(trainer.train(1))
    assert max(param.abs().max().item() for param in trainer.max_params) == pytest.approx(0.01)
    assert max(param.abs().max().item() for param in trainer.min_params) > 0.1


def test_fine_tuning_starts_from_one_trained_gan_and_draws_alike_with_or_without_its_cache(tmp_path):
    suite, starts = Suite(tmp_path, tmp_path, quick=True), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        game = suite.game("fine-tuned", 4, with_prox=True)
        starts.append(([*game.min_player.parameters(), *game.max_player.parameters()], game.forward()))
    (weights, images), cached, (other_weights, other_images) = starts
    torch.testing.assert_close(cached, (weights, images), rtol=0, atol=0)
    torch.testing.assert_close(other_weights, weights, rtol=0, atol=0)
    assert not torch.equal(other_images, images)
    assert game.min_player[2].num_batches_tracked == 11
    assert suite._with_first_classes()._data.labels.unique().tolist() == [0, 1, 2, 3, 4]
    assert suite._data.labels.max() == 9


def test_the_pinns_exact_solution_has_no_residual_and_no_error(tmp_path):
    game = Suite(tmp_path, tmp_path).game("pinn", 1, with_prox=True)
    assert game.min_loss(game.forward()) > 100
    game.min_player = lambda x: (2 * torch.pi * x).sin()
    assert game.min_loss(game.forward()) < 1e-8
    assert game.scores() == {"score": 0}
    game.min_player = lambda x: 1.1 * (2 * torch.pi * x).sin()
    assert game.scores()["score"] == pytest.approx(10, rel=1e-4)


def test_the_exact_value_has_no_error_and_no_mean_residual_in_any_state(tmp_path):
    game = Suite(tmp_path, tmp_path).game("bellman", 100_000, with_prox=True)
    game.min_player = game.solution
    states, residuals = game.forward().split(3, dim=1)
    far = states.norm(dim=1) > 1.5
    assert abs(residuals[far].mean()) < 0.1
    assert abs(residuals[~far].mean()) < 0.1
    assert residuals.std() > 1
    assert game.scores() == {"score": 0}
    game.min_player = lambda states: 1.1 * game.solution(states)
    assert game.scores()["score"] == pytest.approx(10, rel=1e-4)


def test_the_full_batch_has_no_noise_and_is_scored_with_its_ridge(tmp_path):
    game = Suite(tmp_path, tmp_path, development=True).game("full-batch", 20, with_prox=True)
    assert torch.equal(game.forward(), game.forward())
    for param in game.min_player.parameters():
        param.data.zero_()
    param.data.fill_(2)  # the ten classes' biases, which leave them equally likely
    with torch.no_grad():
        assert game.scores()["score"] == pytest.approx(math.log(10) + 0.2)


def test_filled_digits_are_thick_unequal_and_repeatable():
    strokes = torch.zeros(50, 1, 28, 28, dtype=torch.uint8)
    strokes[..., 14] = 255
    random_state = torch.get_rng_state()
    shapes = filled(strokes)
    assert set(shapes.any(dim=2).sum(dim=(1, 2)).tolist()) == {5, 7}
    brightness = shapes[..., 14].float().mean(dim=(1, 2))
    assert brightness.max() > 2 * brightness.min()
    assert torch.equal(shapes, filled(strokes))
    assert torch.equal(random_state, torch.get_rng_state())


def test_only_a_suite_that_asks_for_filled_digits_gets_them(tmp_path):
    plain, thick = (Suite(tmp_path, tmp_path, development=True, filled_digits=asked)._data for asked in (False, True))
    assert torch.equal(thick.images, filled(plain.images))
    assert torch.equal(thick.labels, plain.labels)


def test_filled_digits_have_development_seeds_and_a_folder_of_their_own(quick_neural, tmp_path):
    quick_neural("--filled-digits", "--methods", "StochasticGMP")
    (result,) = tmp_path.glob("quick-filled-digits/runs/*.json")
    assert json.loads(result.read_text())["seed"] == 100
    assert not list(tmp_path.glob("*/features.pt"))


def test_an_image_task_is_scored_by_a_network_that_is_trained_first(quick_neural, tmp_path):
    printed = quick_neural("--tasks", "hinge-sn", "--methods", "StochasticGMP")
    assert (tmp_path / "quick/features.pt").exists()
    assert re.search(r"hinge-sn \| StochasticGMP \| \d.* precision \d", printed)


def test_tasks_without_images_fetch_none(monkeypatch, tmp_path):
    monkeypatch.setattr(tasks, "load_named", lambda *_, **__: pytest.fail("images were loaded"))
    suite = Suite(tmp_path, tmp_path)
    suite.prepare([*tasks.SYNTHETIC])
    assert all(suite.game(task, 8, with_prox=True).forward().isfinite().all() for task in tasks.SYNTHETIC)


@pytest.mark.usefixtures("no_downloads")
def test_without_fashion_mnist_the_script_names_cures_that_it_has(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["neural", "--data-dir", str(tmp_path), "--out", str(tmp_path)])
    monkeypatch.setattr("scripts.workers.use_one_thread", lambda: None)
    with pytest.raises(SystemExit, match="Debian's dataset-fashion-mnist") as stopped:
        runpy.run_module("scripts.neural", run_name="__main__")
    assert re.findall(r"--[\w-]+", str(stopped.value).splitlines()[-1]) == ["--data-dir", "--development"]


def test_the_neural_script_on_two_processes(quickly, tmp_path):
    printed = quickly("neural", "--tasks", "group-robust", "constrained", "--out", tmp_path)
    assert printed.count("| StochasticGMP |") == printed.count("| ExtraAdam |") == 2
    assert (tmp_path / "quick/curves.png").exists()


def test_the_rematch_script(quick_neural, tmp_path, capsys):
    quick_neural("--rematch")
    assert (tmp_path / "quick/rematch.md").read_text().count(" of 2 |") == 2
    assert "| StochasticGMP+decay | Adam |" in quick_neural("--rematch", "--methods", "StochasticGMP+decay")
    for methods in ["Prodigy"], ["StochasticGMP", "StochasticGMP+decay"]:
        with pytest.raises(SystemExit):
            quick_neural("--rematch", "--methods", *methods)
        assert "Leave out --methods, or name one of StochasticGMP, " in capsys.readouterr().err


def test_the_stress_script(quick_neural, tmp_path):
    quick_neural("--stress")
    assert (tmp_path / "quick/stress.md").read_text().count("| constrained | ") == len(CONDITIONS) - 1


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        (["--methods", "Prodigy"], "Leave out --methods"),
        (["--wide-sweep"], "Leave out --methods and --wide-sweep"),
        (["--tasks", "pinn"], "Choose from dcgan, "),
        (["--rematch"], "not allowed with argument --stress"),
    ],
)
def test_the_stress_script_refuses_what_it_would_ignore(quick_neural, capsys, flags, cure):
    with pytest.raises(SystemExit):
        quick_neural("--stress", *flags)
    assert cure in capsys.readouterr().err


def test_the_speed_script(quickly):
    lines = quickly("speed", "--only", "games").splitlines()
    assert sum("the peer's gap was" in line for line in lines) == (4 if PEERS_REQUIRED or find_spec("ortools") else 2)


def test_the_hard_problems_benchmark_has_a_finish_on_one_side_only(monkeypatch):
    monkeypatch.setattr(hard, "problems", lambda n, every=hard.problems: [*every(n)][:1])
    (fit,) = hard.measure(quick=True)
    ours, alone = map(float, re.findall(r"error (\S+)", fit.note))
    assert ours <= 1e-6 < 1e-4 < alone


def test_without_ortools_the_games_say_that_the_faster_peer_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "ortools", None)
    timed = [*games.measure(quick=True)]
    assert [row.beside for row in timed] == ["HiGHS", "HiGHS"]
    assert all(games.NO_PDLP in row.note for row in timed)


def test_taking_turns_cancels_a_drift_in_the_machines_speed(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(rows, "time", SimpleNamespace(perf_counter=lambda: clock[0]))

    def taking(*seconds):
        remaining = iter(seconds)
        return lambda: clock.append(clock.pop() + next(remaining))

    # The machine slows between the turns of the second timed round. The medians' ratio would be 6.
    assert rows.take_turns(taking(9, 1, 1, 3), taking(9, 2, 6, 6), rounds=3, repeats=1) == [1000, 2000]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the page faults come from glibc's allocator")
def test_the_timed_adam_does_not_pay_for_fresh_pages():
    program = """
import resource, torch
from scripts.speed import steps
steps.keep_freed_memory()
adam = torch.optim.Adam(steps.parameters(20, 700))
for _ in range(12):
    adam.step()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt)
"""
    faults = torch.tensor([*map(int, run_python("-c", program).split())]).diff()
    assert faults.median() < 100  # one temporary has 479 pages


def test_the_timed_loops_run(monkeypatch):
    monkeypatch.setattr(loops, "take_turns", lambda *turns, **_: rows.take_turns(*turns, rounds=1, repeats=2))
    timed = [*loops.measure(quick=True)]
    assert [row.work.split(" iteration")[0] for row in timed] == [*loops.GANS]

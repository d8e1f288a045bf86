"""Score the methods on the small models' test prompts, test profiles on calls unlike their own, and time the plugin.

    python -m karc_bench.small_flux.compare benchmarks/results/diffusion_models.json small-flux/*

The parts that the record already has are not measured again.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from diffusers import FluxImg2ImgPipeline, FluxPipeline, UniPCMultistepScheduler

from karc_bench.diffusion.methods import Budget, Contenders, Method
from karc_bench.diffusion.scores import psnr
from karc_bench.results import Record, hardware, one_thread, read_record, write_record
from karc_diffusers import enable_karc
from karc_diffusers._sampler import Sampler
from karc_diffusers.testing import tiny_flux_pipeline

CALL = {"height": 32, "width": 32, "max_sequence_length": 5, "num_inference_steps": 50}
BUDGETS = {"float32": (Budget(14, 0.75), Budget(10, 3.0), Budget(7)), "bfloat16": (Budget(10),)}
# bfloat16 is slow on a CPU, so it has only the methods that need no tuning.
GROUPS: dict[str, tuple[str, ...]] = {"bfloat16": ("plain", "default", "passes")}
GROUPS["float32"] = ("plain", "paper", "default", "taylorseer", "passes", "calibrated")
FIRST_IMAGES, TEST_IMAGES, CALIBRATION_SEED = 5, 24, 1000


def prompts(sampler: Sampler, split: str) -> Any:
    return Path(sampler.model, f"{split}.txt").read_text().splitlines()[:TEST_IMAGES]


def draw(sampler: Sampler, pipe: Any, **changes: Any) -> np.ndarray:
    """The test images, before they are rounded to 8 bits. One batch is many times faster than a call for each."""
    return pipe(**sampler.call(prompts(sampler, "test"), 0) | changes, output_type="np").images


@cache
def full_run(sampler: Sampler) -> np.ndarray:
    return draw(sampler, sampler.pipe)


def psnrs(images: np.ndarray, references: np.ndarray) -> dict[str, float]:
    scores = list(map(psnr, images, references))
    return {name: round(float(getattr(np, name)(scores)), 2) for name in ("median", "min", "max")}


def quality(sampler: Sampler, budgets: tuple[Budget, ...], group: str) -> Iterator[Record]:
    references, tuning = full_run(sampler), prompts(sampler, "calibration")
    choices = tuning[:FIRST_IMAGES] if group == "passes" else [tuning]
    for seed, prompt in enumerate(choices, CALIBRATION_SEED):
        contenders = Contenders(sampler, [prompt], seed)
        for budget in budgets:
            methods: list[Method] = getattr(contenders, group)(budget)
            for method in methods:
                with method.enabled():
                    images = draw(sampler, sampler.pipe, num_inference_steps=method.steps or 50)
                labels = {"passes": budget.full_steps, "method": method.name, "settings": method.settings}
                yield labels | psnrs(images, references)


def adaptation(sampler: Sampler) -> Iterator[Record]:
    """Each case at ten passes, against its own full run."""
    pipe, tuning = sampler.pipe, prompts(sampler, "calibration")
    with enable_karc(pipe, passes=10) as first:
        picture = pipe(**sampler.call(tuning[0], CALIBRATION_SEED)).images[0]

    def variant(kind: Any = FluxPipeline, scheduler: Any = pipe.scheduler, **config: Any) -> Any:
        other = kind(**pipe.components | {"scheduler": scheduler.from_config(pipe.scheduler.config, **config)})
        other.set_progress_bar_config(disable=True)
        return other

    flow = {"prediction_type": "flow_prediction", "use_flow_sigmas": True}
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "28 steps": (pipe, {"num_inference_steps": 28}),
        "80 steps": (pipe, {"num_inference_steps": 80}),
        "another size": (pipe, {"height": 24, "width": 24}),
        # FLUX.1-dev's at 768 × 768.
        "another size and sigmas": (variant(base_shift=0.85, max_shift=0.85), {"height": 24, "width": 24}),
        "img2img, strength 0.6": (variant(FluxImg2ImgPipeline), {"image": picture, "strength": 0.6}),
        "true guidance of 2": (pipe, {"negative_prompt": "white one on black", "true_cfg_scale": 2.0}),
        "UniPC": (variant(scheduler=UniPCMultistepScheduler, **flow), {}),
        "stochastic steps": (variant(stochastic_sampling=True), {}),
    }
    for case, (other, changes) in cases.items():
        call = sampler.call(tuning[1], CALIBRATION_SEED + 1) | changes
        references = draw(sampler, other, **changes)
        with enable_karc(other, passes=10, profile=first.profile) as handle:
            other(**call)
        with enable_karc(other, passes=10) as fresh:
            other(**call)
        row: Record = {"case": case, "adapts": handle.profile is first.profile}
        modes: Record = {"adapted": {"profile": first.profile}, "again": {"profile": fresh.profile}}
        for name, options in (modes | {"default": {"full_steps": 10}}).items():
            with enable_karc(other, **options):
                row[name] = psnrs(draw(sampler, other, **changes), references)
        yield row


def speed() -> Iterator[Record]:
    """The CPU seconds of whole calls without the decoder. The weights are random, as time does not depend on them."""
    pipe = tiny_flux_pipeline(width=256, depth=4)

    def seconds() -> float:
        start = time.process_time()
        pipe("a cat", **CALL | {"height": 24, "width": 24}, output_type="latent")
        return time.process_time() - start

    seconds()
    for _ in range(5):
        with enable_karc(pipe, full_steps=10):
            default = seconds()
        plain = seconds()
        with enable_karc(pipe, passes=10):
            yield {"plain": plain, "default": default, "first": seconds(), "later": seconds()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("folders", type=Path, nargs="*")
    arguments = parser.parse_args()
    parts: dict[str, Callable[[], Iterator[Record]]] = {}
    for dtype, budgets in BUDGETS.items():
        for folder in arguments.folders:
            sampler = Sampler(str(folder), CALL, device="cpu", dtype=dtype, offload=False, images_only=True)
            for group in GROUPS[dtype]:
                parts[f"{folder.name}, {dtype}, {group}"] = partial(quality, sampler, budgets, group)
            parts.setdefault(f"{folder.name}, adaptation", partial(adaptation, sampler))
    record = read_record(arguments.output, 2) or {"hardware": hardware()}
    for name, measure in ({"speed": speed} | parts).items():
        if name not in record:
            with one_thread():
                record[name] = list(measure())
            print(name, *record[name], sep="\n  ", flush=True)
            write_record(arguments.output, record, 2, indent=1)


if __name__ == "__main__":
    main()

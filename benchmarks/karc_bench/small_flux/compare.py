"""Score the methods on every small model's test prompts, and measure what a profile loses on calls unlike its own.

python -m karc_bench.small_flux.compare benchmarks/results/diffusion_models.json small-flux/*
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import FlowMatchEulerDiscreteScheduler, FluxImg2ImgPipeline, FluxPipeline

from karc_bench.diffusion.methods import Budget, Contenders, Method
from karc_bench.results import hardware, write_record
from karc_bench.small_flux.models import SEEDS, generate, prompts, psnrs, samplers
from karc_diffusers import Profile, _gram, calibrate, enable_karc
from karc_diffusers._profile import describe
from karc_diffusers._sampler import Sampler

BUDGETS = (Budget(14, 0.75), Budget(10, 3.0), Budget(7), Budget(5))
RIVALS = {
    "Spectrum": {"basis": "chebyshev", "blend": 0},
    "Spectrum, blend 0.5": {"basis": "chebyshev", "blend": 0.5},
    "Linear extrapolation": {"blend": 1},
}
ADAPTED_BUDGET = 7


def calibration_call(sampler: Sampler) -> dict[str, Any]:
    return sampler.call(prompts(sampler, "calibration"), SEEDS["calibration"])


def open_loop_profiles(sampler: Sampler) -> dict[int, Profile]:
    """Profiles of format version 1, made as its release made them: from the hidden states of the full run alone."""
    pipe, states = sampler.pipe, []
    with pipe.transformer.norm_out.register_forward_pre_hook(lambda _, args: states.append(args[0].flatten())):
        pipe(**calibration_call(sampler), output_type="latent")
    gram = (torch.stack(states).double() @ torch.stack(states).double().T).numpy()
    gram, sigmas = gram / gram.diagonal().mean(), np.array(pipe.scheduler.sigmas.tolist())
    make = partial(Profile, model=describe(pipe.transformer), sigmas=sigmas, gram=gram, ridge=1e-6, warmup=1)
    return {count: make(full_steps=_gram.best_schedule(gram, sigmas, count, 1e-6)) for count, _ in BUDGETS}


def quality(sampler: Sampler) -> Iterator[dict[str, Any]]:
    # One batch is many times faster here than a call for each prompt.
    batch: Any = [prompts(sampler, "calibration")]
    contenders, references = Contenders(sampler, batch, SEEDS["calibration"]), generate(sampler, "test")
    open_loop = open_loop_profiles(sampler)
    # The schedules and TaylorSeer take most of the time to tune, so bfloat16 has only Spectrum's two budgets.
    precise = sampler.pipe.dtype == torch.float32
    for budget in BUDGETS if precise else BUDGETS[:2]:
        methods = [
            *contenders.plain(budget),
            *(contenders._karc(name, budget, **options) for name, options in RIVALS.items()),
            *contenders.default(budget),
            *(contenders.taylorseer(budget) if precise else []),
            Method("Open loop", partial(enable_karc, sampler.pipe, profile=open_loop[budget.full_steps])),
            *contenders.calibrated(budget),
        ]
        for method in methods:
            with method.enabled():
                images = generate(sampler, "test", **({"num_inference_steps": method.steps} if method.steps else {}))
            row = {"full_steps": budget.full_steps, "method": method.name, **psnrs(images, references)}
            cost = {"calibration_passes": method.calibration[0] * len(batch[0])} if method.calibration else {}
            yield row | {"settings": method.settings} | cost


def adaptation(sampler: Sampler) -> Iterator[dict[str, Any]]:
    """Each case is scored against its own full run."""
    pipe, usual = sampler.pipe, sampler.pipe.scheduler
    profiles = {
        "adapted": calibrate(pipe, [calibration_call(sampler)], full_steps=ADAPTED_BUDGET),
        "open loop, adapted": open_loop_profiles(sampler)[ADAPTED_BUDGET],
    }

    def variant(kind: Any = FluxPipeline, **config: Any) -> Any:
        other = kind(
            **pipe.components | {"scheduler": FlowMatchEulerDiscreteScheduler.from_config(usual.config, **config)}
        )
        other.set_progress_bar_config(disable=True)
        return other

    # Pictures of other prompts, so that img2img has something to change.
    pictures = torch.tensor(generate(sampler, "validation")).permute(0, 3, 1, 2)
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "28 steps": (pipe, {"num_inference_steps": 28}),
        "80 steps": (pipe, {"num_inference_steps": 80}),
        # With the sigmas that FLUX.1-dev has at a smaller size, 768 × 768.
        "another size": (variant(base_shift=0.85, max_shift=0.85), {"height": 24, "width": 24}),
        "strength 0.6": (variant(FluxImg2ImgPipeline), {"image": pictures, "strength": 0.6}),
        "stochastic steps": (variant(stochastic_sampling=True), {}),
    }
    for case, (other, changes) in cases.items():
        references = generate(sampler, "test", other, **changes)
        call = calibration_call(sampler) | changes
        call |= {"image": call["image"][-len(call["prompt"]) :].flip(-1)} if "image" in call else {}
        for name, profile in (
            profiles | {"calibrated for it": calibrate(other, [call], full_steps=ADAPTED_BUDGET)}
        ).items():
            with enable_karc(other, profile=profile):
                yield {"case": case, "profile": name, **psnrs(generate(sampler, "test", other, **changes), references)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "bfloat16"])
    parser.add_argument("--adapt", nargs="*", default=["first", "second-rough"], help="the models to adapt on")
    arguments = parser.parse_args()
    adapted = {f"{name}, float32" for name in arguments.adapt}
    results: dict[str, Any] = {"hardware": hardware(), "quality": [], "adaptation": []}
    for name, sampler in samplers(arguments.folders, arguments.dtypes):
        for measure in (quality, adaptation) if name in adapted else (quality,):
            for row in measure(sampler):
                results[measure.__name__].append({"model": name, **row})
                print(*results[measure.__name__][-1].values(), sep=" | ", flush=True)
        write_record(arguments.output, results, format_version=1, indent=1)


if __name__ == "__main__":
    main()

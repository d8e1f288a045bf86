"""Find and save the weights and schedule that keep a few prompts nearest their full runs, in few full steps."""

from pathlib import Path

from karc_lightning.cli.pipeline_flags import given_prompts, load_sampler, pipeline_parser, prepare_folder


def main(argv: list[str]) -> None:
    parser = pipeline_parser("calibrate", __doc__)
    parser.add_argument("--full-steps", type=int, default=14, help="steps that may run in full (default: %(default)s)")
    parser.add_argument("--warmup", type=int, default=1, help="first steps among them (default: %(default)s)")
    parser.add_argument("--max-passes", type=int, help="model passes to spend (default: 4 × prompts × steps)")
    parser.add_argument("--output", type=Path, default=Path("profile.json"), help="default: %(default)s")
    arguments = parser.parse_args(argv)
    prompts = given_prompts(arguments)
    if not 1 <= arguments.warmup <= arguments.full_steps < arguments.steps:
        raise ValueError(
            f"--full-steps must be below --steps ({arguments.steps}), and --warmup from 1 to --full-steps."
        )
    least = len(prompts) * (arguments.steps + arguments.full_steps)
    if arguments.max_passes is not None and arguments.max_passes < least:
        raise ValueError(f"--max-passes must be at least {least}, for the full runs and one trial.")
    if arguments.output.is_dir():
        raise ValueError(f"--output names the profile's file, and {arguments.output} is a folder.")
    prepare_folder(arguments.output.parent)

    from karc_diffusers import calibrate

    sampler = load_sampler(arguments, images_only=False)
    calls = sampler.calls(prompts, arguments.seed)
    budget = {name: getattr(arguments, name) for name in ("full_steps", "warmup", "max_passes")}
    profile = calibrate(sampler.pipe, calls, **budget)
    profile.save(arguments.output)
    print(f"{arguments.output}: of {profile.steps} steps, these run in full: {' '.join(map(str, profile.full_steps))}")

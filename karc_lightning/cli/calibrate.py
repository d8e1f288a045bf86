"""Run a few prompts in full, and save the best forecast weights and schedule for a budget of full steps."""

from pathlib import Path

from karc_lightning.cli.pipeline_flags import given_prompts, load_sampler, pipeline_parser, prepare_folder


def main(argv: list[str]) -> None:
    parser = pipeline_parser("calibrate", __doc__)
    parser.add_argument("--full-steps", type=int, default=14, help="steps that may run in full (default: %(default)s)")
    parser.add_argument("--warmup", type=int, default=1, help="first steps among them (default: %(default)s)")
    parser.add_argument("--output", type=Path, default=Path("profile.json"), help="default: %(default)s")
    arguments = parser.parse_args(argv)
    prompts = given_prompts(arguments)
    if not 1 <= arguments.warmup <= arguments.full_steps < arguments.steps:
        raise ValueError(
            f"--full-steps must be below --steps ({arguments.steps}), and --warmup from 1 to --full-steps."
        )
    if arguments.output.is_dir():
        raise ValueError(f"--output names the profile's file, and {arguments.output} is a folder.")
    prepare_folder(arguments.output.parent)

    from karc_diffusers import calibrate

    sampler = load_sampler(arguments, images_only=False)
    calls = sampler.calls(prompts, arguments.seed)
    profile = calibrate(sampler.pipe, calls, full_steps=arguments.full_steps, warmup=arguments.warmup)
    profile.save(arguments.output)
    print(f"{arguments.output}: of {profile.steps} steps, these run in full: {' '.join(map(str, profile.full_steps))}")

"""Draw an image in full, which calibrates the callback, and then another in ten passes.

python examples/flux_callback.py                                 # a tiny random pipeline, offline
python examples/flux_callback.py black-forest-labs/FLUX.1-dev    # a hub id or a folder; needs a GPU
"""

import argparse

import torch
from diffusers import FluxPipeline

from karc_diffusers import KARCCallback
from karc_diffusers.testing import tiny_flux_pipeline

parser = argparse.ArgumentParser(description="Write first.png, and the next seed as karc.png and full.png.")
parser.add_argument("model", nargs="?", help="default: a tiny pipeline with random weights, which draws noise")
parser.add_argument("--prompt", default="a red cat")
parser.add_argument("--size", type=int, help="height and width in pixels")
arguments = parser.parse_args()

call = {"prompt": arguments.prompt, "num_inference_steps": 50, "height": arguments.size, "width": arguments.size}
if arguments.model is None:
    pipe = tiny_flux_pipeline()
    call |= {"height": arguments.size or 16, "width": arguments.size or 16, "max_sequence_length": 8}
elif torch.cuda.is_available():
    pipe = FluxPipeline.from_pretrained(arguments.model, dtype=torch.bfloat16)
    pipe.enable_model_cpu_offload()
else:
    pipe = FluxPipeline.from_pretrained(arguments.model)

callback = KARCCallback(pipe, passes=10)
for seed, name in enumerate(["first.png", "karc.png"]):
    pipe(**call, generator=torch.Generator().manual_seed(seed), callback_on_step_end=callback).images[0].save(name)
    print(f"{name}: {callback.report}")

# A call without the callback runs every step.
pipe(**call, generator=torch.Generator().manual_seed(1)).images[0].save("full.png")
print("full.png: the same seed, with every step in full")

"""Tiny real pipelines, and an independent account of what the plugin should do to them."""

from contextlib import ExitStack, contextmanager

import diffusers
import numpy as np
import torch

STEPS = 12
FULL = [0, 1, 2, 3, 4, 6, 8, 11]
SPECTRUM = {"basis": "chebyshev", "blend": 0}
FLUX_CALL = {"prompt": "a red cat", "height": 8, "width": 8, "max_sequence_length": 8}


def run(pipe, base=FLUX_CALL, **call):
    call = {"num_inference_steps": STEPS, "output_type": "latent", **base, **call}
    return pipe(generator=torch.Generator().manual_seed(0), return_dict=False, **call)[0]


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def spectrum_forecast(known_steps, states, step, steps):
    """Spectrum's ridge fit, by least squares on an augmented system, with NumPy's Chebyshev polynomials."""
    design = np.polynomial.chebyshev.chebvander(2 * np.array([*known_steps, step]) / steps - 1, 4)
    values = torch.stack(states).flatten(1).double().numpy()
    coefficients = np.linalg.lstsq(
        np.vstack([design[:-1], np.sqrt(0.1) * np.eye(5)]), np.vstack([values, np.zeros((5, values.shape[1]))])
    )[0]
    return torch.tensor(design[-1] @ coefficients).reshape(states[0].shape).to(states[0].dtype)


def run_reference(pipe, base=FLUX_CALL, *, steps=STEPS, full=FULL, forecast=spectrum_forecast, min_history=5, **call):
    """Run every block on every step, but overwrite the result on the steps outside `full`."""
    histories, step, position = {}, 0, 0

    def overwrite(norm_out, args):
        nonlocal position
        history = histories.setdefault((norm_out, position), {})
        position += 1
        if step in full or len(history) < min_history:
            history[step] = args[0]
            return args
        return forecast(list(history), list(history.values()), step, steps), *args[1:]

    def count(pipe, index, timestep, tensors):
        nonlocal step, position
        step, position = index + 1, 0
        return tensors

    with ExitStack() as stack:
        for model in filter(None, [pipe.transformer, getattr(pipe, "transformer_2", None)]):
            stack.enter_context(model.norm_out.register_forward_pre_hook(overwrite))
        return run(pipe, base, callback_on_step_end=count, **call)


@contextmanager
def block_calls(block):
    """A list that grows by one whenever `block` runs."""
    calls = []
    with block.register_forward_hook(lambda *_: calls.append(None)):
        yield calls


def _quiet(pipe):
    pipe.set_progress_bar_config(disable=True)
    return pipe


def sd3():
    torch.manual_seed(0)
    transformer = diffusers.SD3Transformer2DModel(
        sample_size=8,
        in_channels=4,
        out_channels=4,
        num_layers=2,
        attention_head_dim=8,
        num_attention_heads=2,
        joint_attention_dim=8,
        caption_projection_dim=16,
        pooled_projection_dim=8,
        pos_embed_max_size=8,
    )
    encoders = {f"{part}{suffix}": None for part in ("text_encoder", "tokenizer") for suffix in ("", "_2", "_3")}
    pipe = diffusers.StableDiffusion3Pipeline(
        transformer=transformer,
        scheduler=diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0),
        vae=diffusers.AutoencoderKL(block_out_channels=(8,), norm_num_groups=4, shift_factor=0.0),
        **encoders,
    )
    pooled = {"pooled_prompt_embeds": noise(1, 8), "negative_pooled_prompt_embeds": noise(1, 8, seed=1)}
    return _quiet(pipe), {**_embeddings(), **pooled, "height": 8, "width": 8}


def qwen_image():
    torch.manual_seed(0)
    transformer = diffusers.QwenImageTransformer2DModel(
        in_channels=16,
        out_channels=4,
        num_layers=1,
        attention_head_dim=16,
        num_attention_heads=1,
        joint_attention_dim=8,
        axes_dims_rope=(8, 4, 4),
    )
    pipe = diffusers.QwenImagePipeline(
        diffusers.FlowMatchEulerDiscreteScheduler(), None, text_encoder=None, tokenizer=None, transformer=transformer
    )
    masks = dict.fromkeys(("prompt_embeds_mask", "negative_prompt_embeds_mask"), torch.ones(1, 4, dtype=torch.long))
    return _quiet(pipe), {**_embeddings(), **masks, "height": 32, "width": 32, "true_cfg_scale": 3.0}


def wan(*, two_experts=False):
    torch.manual_seed(0)
    sizes = {"num_attention_heads": 1, "attention_head_dim": 12, "text_dim": 8, "freq_dim": 8, "ffn_dim": 8}
    first, second = (
        diffusers.WanTransformer3DModel(in_channels=4, out_channels=4, num_layers=1, rope_max_seq_len=8, **sizes)
        for _ in range(2)
    )
    pipe = diffusers.WanPipeline(
        tokenizer=None,
        text_encoder=None,
        vae=None,
        scheduler=diffusers.UniPCMultistepScheduler(prediction_type="flow_prediction", use_flow_sigmas=True),
        transformer=first,
        **({"transformer_2": second, "boundary_ratio": 0.58} if two_experts else {}),
    )
    return _quiet(pipe), {**_embeddings(), "height": 32, "width": 32, "num_frames": 5}


def _embeddings():
    return {"prompt_embeds": noise(1, 4, 8), "negative_prompt_embeds": noise(1, 4, 8, seed=1)}


def sibling(kind, pipe, **components):
    return _quiet(kind.from_pipe(pipe, **components))

"""Tiny real pipelines, and an independent account of what the plugin should do to them."""

import functools
import inspect
from contextlib import ExitStack, contextmanager
from unittest import mock

import diffusers
import numpy as np
import torch

from karc_diffusers import enable_karc

STEPS = 12
FULL = [0, 1, 2, 3, 4, 6, 8, 11]
SPREAD = [0, 1, 3, 5, 6, 8, 10, 11]
SPECTRUM = {"basis": "chebyshev", "blend": 0}
FLUX_CALL = {"prompt": "a red cat", "height": 8, "width": 8, "max_sequence_length": 8}


def run(pipe, base=FLUX_CALL, **call):
    call = {"num_inference_steps": STEPS, "output_type": "latent", **base, **call}
    return pipe(generator=torch.Generator().manual_seed(0), return_dict=False, **call)[0]


def calls(base=FLUX_CALL, count=2, **call):
    """Calls to calibrate on, with other seeds than that of `run`."""
    call = {"num_inference_steps": STEPS, **base, **call}
    return [call | {"generator": torch.Generator().manual_seed(seed)} for seed in range(1, count + 1)]


def distance(pipe, profile, base=FLUX_CALL, **call):
    """The relative error of the final latent under `profile`."""
    plain = run(pipe, base, **call).float()
    with enable_karc(pipe, profile=profile):
        return ((run(pipe, base, **call) - plain).norm() / plain.norm()).item()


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

    @functools.wraps(pipe.scheduler.step)
    def count(*args, **kwargs):
        nonlocal step, position
        step, position = step + 1, 0
        return count.__wrapped__(*args, **kwargs)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(pipe.scheduler, "step", count))
        for model in filter(None, [pipe.transformer, getattr(pipe, "transformer_2", None)]):
            head = model.all_final_layer["2-1"] if hasattr(model, "all_final_layer") else model.norm_out
            stack.enter_context(head.register_forward_pre_hook(overwrite))
        return run(pipe, base, **call)


@contextmanager
def block_calls(block):
    """A list that grows by one whenever `block` runs."""
    calls = []
    with block.register_forward_hook(lambda *_: calls.append(None)):
        yield calls


def structure(model):
    return [
        (
            name,
            id(module),
            {key: dict(value) if isinstance(value, dict) else id(value) for key, value in vars(module).items()},
        )
        for name, module in model.named_modules()
    ]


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


def _flow(**config):
    return diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0, **config)


def _masks():
    return dict.fromkeys(("prompt_attention_mask", "negative_prompt_attention_mask"), torch.ones(1, 4))


def _assemble(kind, **parts):
    """A pipeline of `parts`, without the text encoders and whatever else is not given."""
    absent = {name: None for name, p in inspect.signature(kind).parameters.items() if p.default is p.empty}
    return _quiet(kind(**absent | parts))


_ONE_HEAD = {"num_layers": 1, "num_attention_heads": 1, "attention_head_dim": 16}


def flux2(kind=diffusers.Flux2Pipeline):
    torch.manual_seed(0)
    transformer = diffusers.Flux2Transformer2DModel(
        in_channels=4,
        num_single_layers=1,
        joint_attention_dim=8,
        timestep_guidance_channels=8,
        axes_dims_rope=(4, 4, 4, 4),
        guidance_embeds=kind is diffusers.Flux2Pipeline,
        **_ONE_HEAD,
    )
    vae = diffusers.AutoencoderKLFlux2(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(4,) * 4,
        layers_per_block=1,
        latent_channels=1,
        norm_num_groups=1,
    )
    pipe = _assemble(kind, transformer=transformer, vae=vae.eval(), scheduler=_flow(use_dynamic_shifting=True))
    return pipe, {"prompt_embeds": noise(1, 4, 8), "height": 64, "width": 64}


def chroma():
    torch.manual_seed(0)
    sizes = {"approximator_num_channels": 8, "approximator_hidden_dim": 8, "approximator_layers": 1}
    transformer = diffusers.ChromaTransformer2DModel(
        in_channels=16, num_single_layers=1, joint_attention_dim=8, axes_dims_rope=(4, 6, 6), **sizes, **_ONE_HEAD
    )
    pipe = _assemble(diffusers.ChromaPipeline, transformer=transformer, scheduler=_flow())
    return pipe, {**_embeddings(), **_masks(), "height": 32, "width": 32}


def hunyuan_video():
    torch.manual_seed(0)
    transformer = diffusers.HunyuanVideoTransformer3DModel(
        in_channels=4,
        out_channels=4,
        num_single_layers=1,
        num_refiner_layers=1,
        text_embed_dim=8,
        pooled_projection_dim=8,
        rope_axes_dim=(4, 6, 6),
        **_ONE_HEAD,
    )
    pipe = _assemble(diffusers.HunyuanVideoPipeline, transformer=transformer, scheduler=_flow())
    text = {"prompt_embeds": noise(1, 4, 8), "pooled_prompt_embeds": noise(1, 8)}
    return pipe, {**text, "prompt_attention_mask": torch.ones(1, 4), "height": 32, "width": 32, "num_frames": 5}


def ltx():
    torch.manual_seed(0)
    transformer = diffusers.LTXVideoTransformer3DModel(
        in_channels=8, out_channels=8, cross_attention_dim=16, caption_channels=8, **_ONE_HEAD
    )
    pipe = _assemble(diffusers.LTXPipeline, transformer=transformer, scheduler=_flow())
    return pipe, {**_embeddings(), **_masks(), "height": 64, "width": 64, "num_frames": 9}


def sana():
    torch.manual_seed(0)
    transformer = diffusers.SanaTransformer2DModel(
        in_channels=4,
        out_channels=4,
        num_cross_attention_heads=1,
        cross_attention_head_dim=16,
        cross_attention_dim=16,
        caption_channels=8,
        **_ONE_HEAD,
    )
    scheduler = diffusers.DPMSolverMultistepScheduler(prediction_type="flow_prediction", use_flow_sigmas=True)
    pipe = _assemble(diffusers.SanaPipeline, transformer=transformer, scheduler=scheduler)
    call = {"negative_prompt": None, "use_resolution_binning": False, "height": 128, "width": 128}
    return pipe, {**_embeddings(), **_masks(), **call}


def pixart(kind=diffusers.PixArtSigmaPipeline):
    torch.manual_seed(0)
    transformer = diffusers.PixArtTransformer2DModel(
        sample_size=4, cross_attention_dim=16, caption_channels=8, **_ONE_HEAD
    )
    pipe = _assemble(kind, transformer=transformer.eval(), scheduler=diffusers.DPMSolverMultistepScheduler())
    call = {"negative_prompt": None, "use_resolution_binning": False, "height": 32, "width": 32}
    return pipe, {**_embeddings(), **_masks(), **call}


def cogvideox(scheduler=diffusers.CogVideoXDDIMScheduler):
    torch.manual_seed(0)
    sizes = {"sample_width": 4, "sample_height": 4, "sample_frames": 5, "max_text_seq_length": 4}
    transformer = diffusers.CogVideoXTransformer3DModel(
        in_channels=4, out_channels=4, time_embed_dim=8, text_embed_dim=8, **sizes, **_ONE_HEAD
    )
    config = {"prediction_type": "v_prediction", "timestep_spacing": "trailing", "rescale_betas_zero_snr": True}
    pipe = _assemble(diffusers.CogVideoXPipeline, transformer=transformer, scheduler=scheduler(**config))
    return pipe, {**_embeddings(), "height": 32, "width": 32, "num_frames": 5}


def z_image():
    torch.manual_seed(0)
    transformer = diffusers.ZImageTransformer2DModel(
        in_channels=4,
        dim=16,
        n_layers=1,
        n_refiner_layers=1,
        n_heads=1,
        n_kv_heads=1,
        cap_feat_dim=8,
        axes_dims=[8, 4, 4],
        axes_lens=[64, 8, 8],
    )
    for token in (transformer.x_pad_token, transformer.cap_pad_token):
        torch.nn.init.normal_(token)
    pipe = _assemble(diffusers.ZImagePipeline, transformer=transformer, scheduler=_flow())
    return pipe, {**{name: list(value) for name, value in _embeddings().items()}, "height": 32, "width": 32}


def sdxl(scheduler=diffusers.EulerDiscreteScheduler):
    torch.manual_seed(0)
    unet = diffusers.UNet2DConditionModel(
        sample_size=4,
        block_out_channels=(8, 8),
        layers_per_block=1,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
        mid_block_type=None,
        norm_num_groups=2,
        attention_head_dim=2,
        cross_attention_dim=8,
        addition_embed_type="text_time",
        addition_time_embed_dim=2,
        projection_class_embeddings_input_dim=6 * 2 + 8,
    )
    betas = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear", "steps_offset": 1}
    scheduler = scheduler.from_config(betas | {"timestep_spacing": "leading", "clip_sample": False})
    pipe = _assemble(diffusers.StableDiffusionXLPipeline, unet=unet, scheduler=scheduler)
    pooled = {"pooled_prompt_embeds": noise(1, 8), "negative_pooled_prompt_embeds": noise(1, 8, seed=1)}
    return pipe, {**_embeddings(), **pooled, "height": 32, "width": 32}

"""Which models and pipelines can be accelerated."""

from typing import Any

from torch import nn

from karc_lightning.support import require

_TWO_STREAMS = ("transformer_blocks", "single_transformer_blocks")

# Transformer class -> its lists of blocks. A model belongs here if its forward iterates over those lists and
# hands the result, and nothing else that they computed, to its head as the first argument.
BLOCK_LISTS = {
    "FluxTransformer2DModel": _TWO_STREAMS,
    "Flux2Transformer2DModel": _TWO_STREAMS,
    "ChromaTransformer2DModel": _TWO_STREAMS,
    "HunyuanVideoTransformer3DModel": _TWO_STREAMS,
    "SD3Transformer2DModel": ("transformer_blocks",),
    "QwenImageTransformer2DModel": ("transformer_blocks",),
    "LTXVideoTransformer3DModel": ("transformer_blocks",),
    "SanaTransformer2DModel": ("transformer_blocks",),
    "PixArtTransformer2DModel": ("transformer_blocks",),
    "CogVideoXTransformer3DModel": ("transformer_blocks",),
    "WanTransformer3DModel": ("blocks",),
    "ZImageTransformer2DModel": ("noise_refiner", "context_refiner", "layers"),
}

# Found in the names under which diffusers' caches register their hooks.
_CACHE_HOOK_WORDS = ("cache", "fbc_", "pyramid_attention")


def unwrap(model: nn.Module) -> Any:
    """The model inside a `torch.compile` wrapper."""
    return getattr(model, "_orig_mod", model)


def family(model: nn.Module) -> str:
    """The key of `model` in `BLOCK_LISTS`, or the name of its class if it has none."""
    names = [ancestor.__name__ for ancestor in type(unwrap(model)).__mro__]
    return next((name for name in names if name in BLOCK_LISTS), names[0])


def block_lists(model: nn.Module) -> tuple[str, ...]:
    return BLOCK_LISTS.get(family(model), ())


def heads(model: Any) -> list[nn.Module]:
    """The modules that take the last hidden state: `norm_out`, or Z-Image's one for each patch size."""
    if not block_lists(model):
        return []
    return [model.norm_out] if hasattr(model, "norm_out") else list(model.all_final_layer.values())


def denoisers(pipe: Any) -> list[nn.Module]:
    """The transformers or UNet of `pipe` (Wan 2.2 has two), or a ValueError if there is none."""
    if not isinstance(pipe, require("diffusers", "diffusion").DiffusionPipeline):
        raise ValueError(f"Pass the whole DiffusionPipeline, such as a FluxPipeline, not a {type(pipe).__name__}.")
    found = (getattr(pipe, name, None) for name in ("transformer", "transformer_2", "unet"))
    models = list(dict.fromkeys(model for model in found if model is not None))
    if not models:
        raise ValueError(f"This {type(pipe).__name__} has neither a transformer nor a unet for KARC to skip.")
    return models


def check_adapted(pipe: Any) -> None:
    """Refuse to forecast the hidden states of a model that is not in `BLOCK_LISTS`."""
    for model in denoisers(pipe):
        if not block_lists(model):
            raise ValueError(
                f"KARC cannot forecast the hidden states of a {family(model)}. Leave out basis and its options, and "
                f"it serves any model. Those options serve: {', '.join(BLOCK_LISTS)}."
            )


def check_pipeline(pipe: Any) -> None:
    """Refuse a pipeline whose scheduler or built-in cache would make forecasts wrong."""
    for model in map(unwrap, denoisers(pipe)):
        # The apply_*_cache functions add their hooks without setting is_cache_enabled.
        names = " ".join(name for name, _ in _diffusers_hooks(model))
        if getattr(model, "is_cache_enabled", False) or any(word in names for word in _CACHE_HOOK_WORDS):
            raise ValueError(
                "One of diffusers' own caches is on, and KARC would forecast from its approximations. "
                "Call pipe.transformer.disable_cache() first."
            )
    scheduler = getattr(pipe, "scheduler", None)
    if getattr(scheduler, "order", 1) != 1 or not hasattr(scheduler, "step"):
        raise ValueError(
            f"KARC cannot follow the steps of a {type(scheduler).__name__}. Use a scheduler with one model "
            "evaluation per step, such as FlowMatchEulerDiscreteScheduler or UniPCMultistepScheduler."
        )


def describe(pipe: Any) -> dict[str, Any]:
    """What tells one model from another: its class, its sizes, and a few weights unless they are offloaded."""
    model = unwrap(denoisers(pipe)[0])
    # FLUX.2's output layer has no bias, and other models call theirs by other names: their last vector serves.
    vectors = [weight for name, weight in model.named_parameters() if weight.ndim == 1 and "lora" not in name]
    bias = getattr(getattr(model, "proj_out", None), "bias", None)
    readable = vectors[-1:] if bias is None else [bias]
    # Group offload to disk leaves uninitialised memory in the place of the weights.
    if any(getattr(getattr(hook, "group", None), "offload_to_disk_path", None) for _, hook in _diffusers_hooks(model)):
        readable = []
    return {
        "class": family(model),
        "config": {name: value for name, value in model.config.items() if isinstance(value, int) and name[0] != "_"},
        "output_bias": [value for one in readable if not one.is_meta for value in one.detach()[:16].float().tolist()],
    }


def _diffusers_hooks(model: nn.Module) -> list[tuple[str, Any]]:
    registries = (vars(module).get("_diffusers_hook") for module in model.modules())
    return [item for registry in registries if registry is not None for item in registry.hooks.items()]

"""Which models and pipelines can be accelerated."""

from typing import Any

from torch import nn

from karc_lightning.support import require

# Transformer class -> its lists of blocks. A model belongs here if its forward iterates over those lists and
# hands the result, and nothing else that they computed, to `norm_out` as the first argument.
BLOCK_LISTS = {
    "FluxTransformer2DModel": ("transformer_blocks", "single_transformer_blocks"),
    "SD3Transformer2DModel": ("transformer_blocks",),
    "QwenImageTransformer2DModel": ("transformer_blocks",),
    "WanTransformer3DModel": ("blocks",),
}

# Found in the names under which diffusers' caches register their hooks.
_CACHE_HOOK_WORDS = ("cache", "fbc_", "pyramid_attention")


def unwrap(model: nn.Module) -> Any:
    """The model inside a `torch.compile` wrapper."""
    return getattr(model, "_orig_mod", model)


def family(model: nn.Module) -> str:
    """The key of `model` in `BLOCK_LISTS`."""
    kind = type(unwrap(model))
    for ancestor in kind.__mro__:
        if ancestor.__name__ in BLOCK_LISTS:
            return ancestor.__name__
    raise ValueError(f"KARC cannot accelerate a {kind.__name__}. It supports: {', '.join(BLOCK_LISTS)}.")


def denoisers(pipe: Any) -> list[nn.Module]:
    """The transformers of `pipe` (Wan 2.2 has two), or a ValueError if KARC does not support them."""
    if not isinstance(pipe, require("diffusers", "diffusion").DiffusionPipeline):
        raise ValueError(f"Pass the whole DiffusionPipeline, such as a FluxPipeline, not a {type(pipe).__name__}.")
    found = (getattr(pipe, name, None) for name in ("transformer", "transformer_2", "unet"))
    models = list(dict.fromkeys(model for model in found if model is not None))
    if not models:
        raise ValueError(f"This {type(pipe).__name__} has no transformer. KARC supports: {', '.join(BLOCK_LISTS)}.")
    for model in models:
        family(model)
    return models


def check_pipeline(pipe: Any) -> None:
    """Refuse a pipeline whose model, scheduler or built-in cache would make forecasts wrong."""
    if any(_has_cache(unwrap(model)) for model in denoisers(pipe)):
        raise ValueError(
            "One of diffusers' own caches is on, and KARC would forecast from its approximations. "
            "Call pipe.transformer.disable_cache() first."
        )
    scheduler = pipe.scheduler
    if getattr(scheduler, "order", 1) != 1 or not hasattr(scheduler, "step_index") or not hasattr(scheduler, "sigmas"):
        raise ValueError(
            f"KARC cannot follow the steps of a {type(scheduler).__name__}. Use a scheduler with sigmas and one model "
            "evaluation per step, such as FlowMatchEulerDiscreteScheduler or UniPCMultistepScheduler."
        )


def _has_cache(model: nn.Module) -> bool:
    # The apply_*_cache functions add their hooks without setting is_cache_enabled.
    registries = (vars(module).get("_diffusers_hook") for module in model.modules())
    names = [name for registry in registries if registry is not None for name in registry.hooks]
    return getattr(model, "is_cache_enabled", False) or any(word in n for n in names for word in _CACHE_HOOK_WORDS)

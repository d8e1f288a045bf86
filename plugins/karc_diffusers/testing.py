"""A real ``FluxPipeline`` small enough for tests and examples, built without any download."""

from collections.abc import Sequence
from typing import Any

import torch

from karc_lightning.support import require

_SPECIAL_TOKENS = {"pad_token": "<pad>", "unk_token": "<unk>", "bos_token": "<bos>", "eos_token": "<eos>"}
_TEXT_WIDTH = 32
_LATENT_CHANNELS = 4


def tiny_flux_pipeline(
    *,
    words: Sequence[str] = ("a", "cat", "dog", "red", "blue"),
    width: int = 32,
    depth: int = 1,
    vae_channels: Sequence[int] = (8,),
    seed: int = 0,
) -> Any:
    """Return a ``FluxPipeline`` with random weights: it makes noise, by FLUX's own code.

    Call it with a small ``height``, ``width`` and ``max_sequence_length``, such as 8. At every
    size it uses the sigmas that FLUX.1-dev uses at 1024 x 1024.

    Args:
        words: The vocabulary of both tokenizers.
        width: Size of the hidden state, a multiple of 32.
        depth: Number of double-stream blocks, and of single-stream blocks.
        vae_channels: Channels of the autoencoder at each resolution.
        seed: Seed of the weights; the global generator is left as it was.
    """
    diffusers = require("diffusers", "diffusion")
    transformers = require("transformers", "diffusion")
    tokenizer = _word_tokenizer(words)
    clip = transformers.CLIPTextConfig(
        vocab_size=len(tokenizer),
        hidden_size=_TEXT_WIDTH,
        intermediate_size=_TEXT_WIDTH,
        num_hidden_layers=1,
        num_attention_heads=2,
        max_position_embeddings=tokenizer.model_max_length,
        pad_token_id=tokenizer.pad_token_id,
        bos_token_id=tokenizer.bos_token_id,
        eos_token_id=tokenizer.eos_token_id,
    )
    t5 = transformers.T5Config(
        vocab_size=len(tokenizer),
        d_model=_TEXT_WIDTH,
        d_ff=_TEXT_WIDTH,
        d_kv=16,
        num_layers=1,
        num_heads=2,
        dropout_rate=0.0,
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        pipe = diffusers.FluxPipeline(
            scheduler=diffusers.FlowMatchEulerDiscreteScheduler(
                use_dynamic_shifting=True, base_shift=1.15, max_shift=1.15
            ),
            vae=diffusers.AutoencoderKL(
                down_block_types=("DownEncoderBlock2D",) * len(vae_channels),
                up_block_types=("UpDecoderBlock2D",) * len(vae_channels),
                block_out_channels=tuple(vae_channels),
                latent_channels=_LATENT_CHANNELS,
                norm_num_groups=4,
                mid_block_add_attention=False,
                scaling_factor=1.0,
                shift_factor=0.0,
            ).eval(),
            text_encoder=transformers.CLIPTextModel(clip).eval(),
            tokenizer=tokenizer,
            text_encoder_2=transformers.T5EncoderModel(t5).eval(),
            tokenizer_2=_word_tokenizer(words),
            transformer=diffusers.FluxTransformer2DModel(
                in_channels=4 * _LATENT_CHANNELS,
                num_layers=depth,
                num_single_layers=depth,
                attention_head_dim=32,
                num_attention_heads=width // 32,
                joint_attention_dim=_TEXT_WIDTH,
                pooled_projection_dim=_TEXT_WIDTH,
                axes_dims_rope=(4, 14, 14),
            ).eval(),
        )
    pipe.set_progress_bar_config(disable=True)
    return pipe


def _word_tokenizer(words: Sequence[str]) -> Any:
    import tokenizers
    from transformers import PreTrainedTokenizerFast

    vocabulary = {word: index for index, word in enumerate((*_SPECIAL_TOKENS.values(), *words))}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, unk_token="<unk>"))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    end = [("<eos>", vocabulary["<eos>"])]  # CLIP pools its output there.
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing(single="$A <eos>", special_tokens=end)
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, model_max_length=8, **_SPECIAL_TOKENS)

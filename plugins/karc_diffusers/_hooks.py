"""The torch hooks that skip a transformer's blocks and record or replace what reaches `norm_out`.

They are native hooks, because CPU offload rewrites `forward` after every call and drops whatever wrapped it.
"""

import inspect
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from karc_diffusers._adapters import BLOCK_LISTS, check_pipeline, denoisers, family, unwrap
from karc_diffusers._report import Call
from karc_diffusers._run import Client, Run


@torch.compiler.disable
def calling_pipeline() -> Any:
    """The innermost pipeline whose `__call__` is running on this thread, or None.

    `from_pipe` siblings share a transformer but not always a scheduler, and the transformer is told nothing about
    who calls it. Only the stack says whose steps to count, or that the call is no part of a sampling loop.
    """
    from diffusers import DiffusionPipeline

    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "__call__" and isinstance(pipe := frame.f_locals.get("self"), DiffusionPipeline):
            return pipe
        frame = frame.f_back
    return None


def _sampling() -> bool:
    return torch.compiler.is_compiling() or calling_pipeline() is not None


class _SkippedBlocks(nn.ModuleList):
    """Stands in front of a list of blocks during a skipped call, and looks empty to the model's loop.

    No torch hook runs on Ctrl-C, so it may be left there until the next call. To all other code it is therefore the
    same list, and the model's registered children never change.
    """

    def __init__(self, blocks: nn.ModuleList) -> None:
        super().__init__()
        self._modules = blocks._modules

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(()) if _sampling() else super().__iter__()

    def __getitem__(self, index: Any) -> Any:
        blocks = list(self._modules.values())
        return nn.ModuleList(blocks[index]) if isinstance(index, slice) else blocks[index]


class _CompileMarker:
    """Makes `torch.compile` trace `module` anew while it is hooked.

    The compiler does not notice a new hook, and would reuse a graph without it. It does check whether `forward` is
    an attribute of the instance, so the module's own method is put there. Graphs with and without stay cached.
    """

    def __init__(self, module: nn.Module) -> None:
        self._attributes = vars(module)
        self._forward = None if "forward" in self._attributes else module.forward
        self._attributes.setdefault("forward", self._forward)

    def remove(self) -> None:
        if self._forward is not None and self._attributes.get("forward") is self._forward:
            del self._attributes["forward"]


class Hooks:
    """The one set of hooks on a pipeline's transformers, there for as long as it has a client."""

    _by_model: ClassVar["weakref.WeakValueDictionary[int, Hooks]"] = weakref.WeakValueDictionary()

    @classmethod
    def attach(cls, pipe: Any, client: Client) -> "Hooks":
        check_pipeline(pipe)
        models = denoisers(pipe)
        existing = (cls._by_model.get(id(unwrap(model))) for model in models)
        hooks = next((found for found in existing if found is not None), None) or cls()
        for model in models:
            if id(unwrap(model)) not in cls._by_model:
                hooks._install(model)
        hooks._clients.add(client)
        return hooks

    def __init__(self) -> None:
        self.default: Client | None = None
        """The client of the runs that no callback claims."""
        self.run: Run | None = None
        self._clients: set[Client] = set()
        self._models: list[nn.Module] = []
        self._removables: list[Any] = []
        self._call: Call | None = None
        self._forecast: Tensor | None = None
        self._hidden: Tensor | None = None

    def serves(self, client: Client) -> bool:
        return client in self._clients

    def detach(self, client: Client) -> None:
        if not self.serves(client):
            return
        self._clients.remove(client)
        if self.default is client:
            self.default = None
        if self.run is not None:
            self.run.release(client)
        if not self._clients:
            self._end_call()
            for removable in self._removables:
                removable.remove()
            for model in self._models:
                del self._by_model[id(model)]
            self.run, self._models, self._removables = None, [], []

    def _install(self, model: nn.Module) -> None:
        inner = unwrap(model)
        self._by_model[id(inner)] = self
        self._models.append(inner)
        # On a torch.compile wrapper, the first two stay outside the graph.
        self._removables += [
            model.register_forward_pre_hook(self._before_model, with_kwargs=True),
            model.register_forward_hook(self._after_model, always_call=True),
            inner.norm_out.register_forward_pre_hook(self._before_norm_out),
            _CompileMarker(inner.norm_out),
        ]

    @torch.compiler.disable
    def _before_model(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._end_call()
        pipe = calling_pipeline()
        if pipe is None or not hasattr(pipe, "scheduler"):
            return
        if self.run is None or not self.run.follows(pipe.scheduler):
            self.run = Run(pipe.scheduler, self.default)
        inner = unwrap(model)
        self._call, self._forecast = self.run.begin_call(pipe, id(inner), args[0] if args else kwargs["hidden_states"])
        if self._forecast is not None:
            for name in BLOCK_LISTS[family(inner)]:
                vars(inner)[name] = _SkippedBlocks(getattr(inner, name))

    def _before_norm_out(self, module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
        # torch.compile traces this one, so it only hands tensors over.
        if not _sampling():
            return None
        if self._forecast is not None:
            return (self._forecast, *args[1:])
        self._hidden = args[0]
        return None

    @torch.compiler.disable
    def _after_model(self, model: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        call, hidden = self._call, self._hidden
        self._end_call()
        if self.run is not None and call is not None and output is not None:
            if call.full and hidden is None:
                warnings.warn("A compiled graph bypasses KARC's hooks. Call torch.compiler.reset().", stacklevel=1)
            self.run.end_call(call, hidden)

    def _end_call(self) -> None:
        self._call = self._forecast = self._hidden = None
        for model in self._models:
            for name in BLOCK_LISTS[family(model)]:
                vars(model).pop(name, None)

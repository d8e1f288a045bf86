"""The torch hooks that skip a denoiser, or skip its blocks and record or replace what reaches its head.

They are native hooks, because CPU offload rewrites `forward` after every call and drops whatever wrapped it.
"""

import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from karc_diffusers._adapters import block_lists, check_pipeline, denoisers, heads, unwrap
from karc_diffusers._override import Override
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
        self._gates: list[Override] = []
        self._stand_in: Any = None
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
            if self.run is not None:
                self.run.close()
            for removable in self._removables:
                removable.remove()
            for model in self._models:
                del self._by_model[id(unwrap(model))]
            self.run, self._models, self._removables = None, [], []

    def _install(self, model: nn.Module) -> None:
        self._by_model[id(unwrap(model))] = self
        self._models.append(model)
        # On a torch.compile wrapper, these two stay outside the graph.
        self._removables += [
            model.register_forward_pre_hook(self._before_model, with_kwargs=True),
            model.register_forward_hook(self._after_model, always_call=True),
        ]
        for head in heads(unwrap(model)):
            # torch.compile does not notice a new hook, and would reuse a graph without it. It does check whether
            # `forward` is an attribute of the instance, so the module's own is put there. Both graphs stay cached.
            marker = Override(head, "forward", head.forward)
            self._removables += [head.register_forward_pre_hook(self._before_head), marker]

    @torch.compiler.disable
    def _before_model(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._end_call()
        pipe = calling_pipeline()
        if pipe is None or not hasattr(pipe, "scheduler"):
            return
        if self.run is None or not self.run.follows(pipe.scheduler):
            if self.run is not None:
                self.run.close()
            self.run = Run(pipe.scheduler, self.default, self._leave_out_models)
        inner = unwrap(model)
        inputs = args[0] if args else kwargs.get("hidden_states", kwargs.get("sample", kwargs))
        self._call, substitute = self.run.begin_call(pipe, id(inner), inputs)
        if self._gates:
            self._stand_in = substitute
        elif substitute is not None:
            self._forecast = substitute
            for name in block_lists(inner):
                vars(inner)[name] = _SkippedBlocks(getattr(inner, name))

    def _leave_out_models(self, leave_out: bool) -> None:
        """Put a gate before each model's `forward`, or take it away, so that full steps keep their compiled graph."""
        if leave_out:
            self._gates = self._gates or [Override(one, "forward", self._gate(one.forward)) for one in self._models]
        while self._gates and not leave_out:
            self._gates.pop().remove()

    def _gate(self, forward: Callable[..., Any]) -> Callable[..., Any]:
        def gate(*args: Any, **kwargs: Any) -> Any:
            # Ctrl-C may leave the gate here until the next call.
            return self._stand_in if self._stand_in is not None and _sampling() else forward(*args, **kwargs)

        # Without `updated=()` it would take on the marks by which torch.compile finds the function under a wrapper.
        return torch.compiler.disable(functools.update_wrapper(gate, forward, updated=()))

    def _before_head(self, module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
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
            if call.full and hidden is None and block_lists(model):
                warnings.warn("A compiled graph bypasses KARC's hooks. Call torch.compiler.reset().", stacklevel=1)
            self.run.end_call(call, hidden, output)

    def _end_call(self) -> None:
        self._call = self._forecast = self._hidden = self._stand_in = None
        for model in self._models:
            for name in block_lists(model):
                vars(unwrap(model)).pop(name, None)

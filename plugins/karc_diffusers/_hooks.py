"""The torch hooks that skip a denoiser, or skip its blocks and record or replace what reaches its head.

They are native hooks, because CPU offload rewrites `forward` after every call and drops whatever wrapped it.
"""

import functools
import threading
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from karc_diffusers._adapters import block_lists, check_pipeline, denoisers, heads, unwrap
from karc_diffusers._override import Override
from karc_diffusers._report import Call
from karc_diffusers._run import Client, Run, pipeline_frame

_HOOK_TABLES = "_forward_pre_hooks", "_forward_pre_hooks_with_kwargs", "_forward_hooks", "_forward_hooks_always_called"
# Guards what threads share: the hooks on a model, its gates and its lists of blocks.
_LOCK = threading.RLock()


class _SkippedBlocks(nn.ModuleList):
    """Stands in front of a list of blocks during a skipped call, and looks empty to that call's loop alone."""

    def __init__(self, blocks: nn.ModuleList) -> None:
        super().__init__()
        self._modules, self._thread = blocks._modules, threading.get_ident()

    def __iter__(self) -> Iterator[nn.Module]:
        skipping = not torch.compiler.is_compiling() and threading.get_ident() == self._thread
        return iter(()) if skipping else super().__iter__()

    def __getitem__(self, index: Any) -> Any:
        blocks = list(self._modules.values())
        return nn.ModuleList(blocks[index]) if isinstance(index, slice) else blocks[index]


@dataclass
class _Current:
    """The model call in progress on one thread. Its `substitute` is a whole output, or else a hidden state."""

    run: Run | None = None
    call: Call | None = None
    substitute: Any = None
    hidden: Tensor | None = None


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.current = _Current()
        self.client: Client | None = None
        """Takes this thread's runs in place of the default client, as a calibration does."""


class Hooks:
    """The one set of hooks on a pipeline's transformers, there for as long as it has a client."""

    _by_model: ClassVar["weakref.WeakValueDictionary[int, Hooks]"] = weakref.WeakValueDictionary()

    @classmethod
    def attach(cls, pipe: Any, client: Client) -> "Hooks":
        check_pipeline(pipe)
        with _LOCK:
            existing = (cls._by_model.get(id(unwrap(model))) for model in denoisers(pipe))
            hooks = next((found for found in existing if found is not None), None) or cls()
            for model in denoisers(pipe):
                if id(unwrap(model)) not in cls._by_model:
                    hooks._install(model)
                if client.needs_hidden_states:
                    hooks._install_on_heads(model)
            hooks.clients.add(client)
        return hooks

    def __init__(self) -> None:
        self.default: Client | None = None
        """The client of the runs that no callback claims."""
        self.runs: weakref.WeakKeyDictionary[Any, Run] = weakref.WeakKeyDictionary()
        """The latest run of each scheduler. Pipelines that share a model may sample at the same time."""
        self.thread = _PerThread()
        self.clients: set[Client] = set()
        self._models: list[nn.Module] = []
        self._heads: set[nn.Module] = set()
        self._removables: list[Any] = []
        self._gates: list[Override] = []
        self._skipping: set[Run] = set()

    def detach(self, client: Client) -> None:
        with _LOCK:
            self.clients.discard(client)
            if self.default is client:
                self.default = None
            for run in list(self.runs.values()):
                if run.client is client or not self.clients:
                    run.close()
            while self._removables and not self.clients:
                self._removables.pop().remove()
            while self._models and not self.clients:
                del self._by_model[id(unwrap(self._models.pop()))]

    def _install(self, model: nn.Module) -> None:
        self._by_model[id(unwrap(model))] = self
        self._models.append(model)
        # On a torch.compile wrapper, these stay outside the graph.
        self._removables += [
            model.register_forward_pre_hook(self._before_model, with_kwargs=True),
            model.register_forward_hook(self._after_model, always_call=True),
            Override(model, "__getstate__", functools.partial(self._plain_state, model)),
        ]

    def _install_on_heads(self, model: nn.Module) -> None:
        for head in set(heads(unwrap(model))) - self._heads:
            self._heads.add(head)
            # torch.compile does not notice a new hook, and would reuse a graph without it. It does check whether
            # `forward` is an attribute of the instance, so the module's own is put there. Both graphs stay cached.
            self._removables += [
                head.register_forward_pre_hook(self._before_head),
                Override(head, "forward", head.forward),
                Override(head, "__getstate__", functools.partial(self._plain_state, head)),
            ]

    def _plain_state(self, module: nn.Module) -> dict[str, Any]:
        """What `copy` and `pickle` get of `module`: its attributes without the hooks, so that a copy is plain."""
        state = type(module).__getstate__(module)
        for change in [*self._gates, *self._removables]:
            if isinstance(change, Override):
                change.remove_from(state)
            else:
                for table in state.keys() & _HOOK_TABLES:
                    state[table] = OrderedDict(item for item in state[table].items() if item[0] != change.id)
        return state

    @torch.compiler.disable
    def _before_model(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.thread.current = _Current()
        frame = pipeline_frame()
        if frame is None or (scheduler := getattr(frame.f_locals["self"], "scheduler", None)) is None:
            return
        run = self.runs.get(scheduler)
        if run is None or not run.follows(scheduler):
            if run is not None:
                run.close()
            run = self.runs[scheduler] = Run(frame, self.thread.client or self.default, self._prepare)
        inputs = args[0] if args else kwargs.get("hidden_states", kwargs.get("sample", kwargs))
        self.thread.current = _Current(run, *run.begin_call(frame, id(unwrap(model)), inputs))

    def _prepare(self, run: Run, skips: bool) -> None:
        """Keep a gate before each model's `forward` only while a run needs it, so full steps stay compiled."""
        self.thread.current = _Current()
        with _LOCK:
            (self._skipping.add if skips else self._skipping.discard)(run)
            if self._skipping and not self._gates:
                self._gates = [Override(model, "forward", self._gate(model)) for model in self._models]
            while self._gates and not self._skipping:
                self._gates.pop().remove()

    def _gate(self, model: nn.Module) -> Callable[..., Any]:
        forward, inner = model.forward, unwrap(model)

        def gate(*args: Any, **kwargs: Any) -> Any:
            current = self.thread.current
            if current.run is None or current.substitute is None:
                return forward(*args, **kwargs)
            if current.run.plan.new_memory is None:
                return current.substitute
            with _LOCK, ExitStack() as undo:
                for name in block_lists(inner):
                    undo.callback(Override(inner, name, _SkippedBlocks(getattr(inner, name))).remove)
                # Not compiled: little is left to run, and it would be a second graph for every shape.
                return (forward if inner is model else inner)(*args, **kwargs)

        # Without `updated=()` it would take on the marks by which torch.compile finds the function under a wrapper.
        return torch.compiler.disable(functools.update_wrapper(gate, forward, updated=()))

    def _before_head(self, module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
        # torch.compile traces this one, so it only hands tensors over.
        current = self.thread.current
        if torch.compiler.is_compiling() or (current.call is not None and current.call.full):
            current.hidden = args[0]
            return None
        return None if current.substitute is None else (current.substitute, *args[1:])

    @torch.compiler.disable
    def _after_model(self, model: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        current, self.thread.current = self.thread.current, _Current()
        if current.run is not None and current.call is not None and output is not None:
            if current.call.full and current.hidden is None and current.run.plan.new_memory is not None:
                warnings.warn("A compiled graph bypasses KARC's hooks. Call torch.compiler.reset().", stacklevel=1)
            current.run.end_call(current.call, current.hidden, output)

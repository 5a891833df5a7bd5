"""A simulated accelerator, "sim": plain tensors of torch's PrivateUse1 backend in host memory.

Import it before any backward pass, and in a process of its own, since it cannot be removed. Every
aten op that has a CUDA kernel in this build of torch gets a kernel here, which checks CUDA's rules,
counts, and runs the CPU kernel on the same memory. Other ops decompose, or fail, as they would on
CUDA. Views, autograd (on its device thread), Parameters, tensor subclasses, `.numpy()` refusing and
sparse CSR are torch's own. What has no deterministic kernel on CUDA is always refused.

    with simulator.counting() as c: ...     # c.ops, c.syncs, c.uploads, c.to_host, c.to_device
"""

import collections
import contextlib
import sys
import warnings
import weakref

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

Key, Tensor, aten = torch._C.DispatchKey, torch.Tensor, torch.ops.aten
_Generator = torch.Generator
_default_generator = _Generator()
options = {"float64": True, "tf32": False, "sites": None}
"""float64=False refuses doubles, as Apple's GPUs do. tf32=True rounds the factors of float32
convolutions and products wherever torch's settings allow that on CUDA. sites is a path, to whose
lines the waits are attributed."""


class DeviceAssert(BaseException):
    """A failed check inside a kernel. On CUDA no later call works, so nothing may catch it."""


class RecurrentDropout:
    """cuDNN's dropout for RNNs, whose own state is reseeded only after the generator's is set."""

    stale, _own = True, _Generator()

    @classmethod
    def mask(cls, like, p):
        if cls.stale:
            cls._own.manual_seed(int(torch.randint(2**31, (), generator=_default_generator)))
            cls.stale = False
        return (torch.rand(like.shape, generator=cls._own) > p).to(like) / (1 - p)


def _reseed(change):
    def changed(value, device=None):
        RecurrentDropout.stale = True
        change(value)

    return staticmethod(changed)


class _Module:
    """torch.sim"""

    is_initialized = is_available = staticmethod(lambda: True)
    _initialized = True
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = staticmethod(lambda: 0)
    device_count = staticmethod(lambda: 1)
    synchronize = staticmethod(lambda device=None: None)
    manual_seed_all = _reseed(_default_generator.manual_seed)
    get_rng_state = staticmethod(lambda device=None: _default_generator.get_state())
    set_rng_state = _reseed(_default_generator.set_state)
    device = staticmethod(lambda device: contextlib.nullcontext())
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])


_setup_privateuseone_for_python_backend("sim", _Module())
DEVICE, CPU = torch.device("sim", 0), torch.device("cpu")


# ---- counting


class Counts:
    """ops: launches. syncs: reads that wait for the device. uploads: blocking copies to it."""

    def __init__(self):
        self.ops = self.syncs = self.uploads = self.to_host = self.to_device = 0
        self.names, self.sites = collections.Counter(), collections.Counter()


_active = []


@contextlib.contextmanager
def counting():
    _active.append(counts := Counts())
    try:
        yield counts
    finally:
        _active.remove(counts)


def _count(name=None, **amounts):
    for counts in _active:
        for key, amount in amounts.items():
            setattr(counts, key, getattr(counts, key) + amount)
        if name:
            counts.names[name] += amounts.get("ops", 0)
        if options["sites"] and (amounts.get("syncs") or amounts.get("uploads")):
            frame = sys._getframe()
            while frame and (
                options["sites"] not in frame.f_code.co_filename
                or frame.f_code.co_name in ("host", "hosts", "norm", "read", "mean", "scalars")
            ):
                frame = frame.f_back
            if frame:
                file = frame.f_code.co_filename.split(options["sites"])[-1]
                counts.sites[f"{file}:{frame.f_lineno}" + " (upload)" * ("uploads" in amounts)] += 1


# ---- generators: Python cannot make one of this backend, so a marked CPU generator stands in


class _AnyGenerator(type(_Generator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)


class _DeviceGenerator(_Generator):
    device = DEVICE


_ours = weakref.WeakValueDictionary()


class Generator(_Generator, metaclass=_AnyGenerator):
    def __new__(cls, device="cpu"):
        if torch.device(device).type != "sim":
            return _Generator(device)
        made = _DeviceGenerator()
        _ours[made._cdata] = made
        return made


torch.Generator = Generator


# ---- the same memory, seen as the device's or as the host's


def _on_device(t):
    return not (t.is_cpu or t.is_meta)


def _point(target, host):
    """Make a device tensor show the memory of a CPU tensor."""
    if not options["float64"] and host.dtype in (torch.float64, torch.complex128):
        raise TypeError("the device does not support float64")
    own = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(own.data_ptr(), DEVICE, own.nbytes())
    storage.host = own
    aten.set_.source_Storage_storage_offset._op_dk(
        Key.CPU, target, storage, host.storage_offset(), host.shape, host.stride()
    )
    return target


def _wrap(host):
    if host._is_zerotensor():  # autograd's zeros, which have no storage
        host = torch.zeros(host.shape, dtype=host.dtype, device="cpu")
    if host.layout is torch.strided:
        t = _point(torch._C._acc.create_empty_tensor((0,), host.dtype), host)
        if host.is_conj():
            torch._C._set_conj(t, True)
        if host.is_neg():
            torch._C._set_neg(t, True)
        return t
    return _sparse(host, _wrap, DEVICE)


def _unwrap(t):
    if t.layout is not torch.strided:
        return _sparse(t, _unwrap, CPU)
    storage = getattr(t.untyped_storage(), "host", None)
    if storage is None:
        assert t.numel() == 0, "simulator: a tensor without memory"
        return torch.empty(t.shape, dtype=t.dtype, device=CPU)
    host = torch.empty(0, dtype=t.dtype, device=CPU)
    host.set_(storage, t.storage_offset(), t.shape, t.stride())
    if t.is_conj():
        torch._C._set_conj(host, True)
    if t.is_neg():
        torch._C._set_neg(host, True)
    return host


def _sparse(t, move, device):
    if t.layout is torch.sparse_coo:
        return aten._sparse_coo_tensor_with_dims_and_tensors.default._op_dk(
            Key.SparseCPU,
            t.sparse_dim(),
            t.dense_dim(),
            t.shape,
            move(t._indices()),
            move(t._values()),
            dtype=t.dtype,
            layout=t.layout,
            device=device,
            is_coalesced=t.is_coalesced(),
        )
    by_rows = t.layout is torch.sparse_csr
    parts = (t.crow_indices(), t.col_indices()) if by_rows else (t.ccol_indices(), t.row_indices())
    return aten._sparse_compressed_tensor_unsafe(
        *map(move, parts), move(t.values()), t.shape, dtype=t.dtype, layout=t.layout, device=device
    )


def _bytes(t):
    return t.numel() * t.element_size()


# ---- CUDA's rules

_WAITS = {  # their result's size, or an error code, is read on the host
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_unique2",
    "unique_dim",
    "_unique",
    "unique_consecutive",
    "bincount",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_eig",
    "cholesky_inverse",
    "_to_sparse",
    "_to_sparse_csr",
    "_to_sparse_csc",
    "_coalesce",
}
_FREE = {"empty", "empty_strided", "empty_like", "resize_", "_local_scalar_dense"}
_INDEXING = {"index", "_index_put_impl_", "index_put_"}
_TAKE_HOST_SCALARS = {"fill_", "masked_fill_", "index_fill_", "_index_put_impl_", "where"}
_NO_INTEGERS = {"mm", "addmm", "bmm", "baddbmm", "addmv", "dot", "vdot"}
_NONDETERMINISTIC = {"histc", "put_", "kthvalue"}  # the last in the oldest torch that is supported
_MIXED = "Expected all tensors to be on the same device, but found sim:0 and cpu ({})"


def _is_nondeterministic(op, args):
    """What `torch.use_deterministic_algorithms` lists as an error on CUDA, apart from layers."""
    name = op._schema.name[6:]
    return (
        name in _NONDETERMINISTIC
        or (name in ("median", "nanmedian") and len(op._schema.returns) == 2)
        or (name == "bincount" and len(args) > 1 and args[1] is not None)
        or (name.startswith("scatter_reduce") and args[4] == "prod")
    )


def _launches(name, args):
    """A foreach op is one launch if its lists are dense and agree in dtype and strides."""
    if not name.startswith("_foreach"):
        return int(name not in _FREE)
    lists = [a for a in args if isinstance(a, list) and a and isinstance(a[0], Tensor)]
    alike = all(
        len({t.stride() for t in row if t.numel() > 1}) < 2 for row in zip(*lists, strict=True)
    )
    return 1 if alike and len({t.dtype for t in lists[0]}) == 1 else len(lists[0])


def _tf32_factors(name):
    if torch.backends.cudnn.allow_tf32 and name.startswith("convolution"):
        return (0, 1) if name == "convolution" else (0, 1, 2)
    products = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2)}
    return products.get(name, ()) if torch.backends.cuda.matmul.allow_tf32 else ()


def _rounded(t):
    """Return a float32 tensor with ten bits of mantissa."""
    if t.dtype is not torch.float32 or t.layout is not torch.strided:
        return t
    return ((t.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _kernel(op):
    name, schema = op._schema.name[6:], op._schema
    written = {a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write}
    names = [a.name for a in schema.arguments]
    random = "generator" in names
    tensors = [i for i, a in enumerate(schema.arguments) if str(a.type) == "Tensor"]
    base = getattr(aten, name.rstrip("_"), op.overloadpacket)
    scalars_allowed = (
        name in _TAKE_HOST_SCALARS
        or name.startswith("_foreach")
        or any(torch.Tag.pointwise in getattr(base, o).tags for o in base.overloads())
    )

    def run(*args, **kwargs):
        with torch._C.DisableTorchFunction(), torch._C._AutoDispatchBelowADInplaceOrView():
            return launch(*args, **kwargs)

    def launch(*args, **kwargs):
        pairs, waits = [], int(name in _WAITS)
        if name.startswith("_foreach") and not all(map(_on_device, args[0])):  # CUDA's slow path
            return op._op_dk(Key.CompositeExplicitAutograd, *args, **kwargs)

        def lower(value, key):
            nonlocal waits
            if isinstance(value, Tensor):
                index = name in _INDEXING and key == "indices"
                if _on_device(value):
                    waits += index and value.dtype is torch.bool  # a mask goes through nonzero
                    host = _unwrap(value)
                    pairs.append((value, host, key in written))
                    return host
                if index:
                    _count(uploads=1, to_device=_bytes(value))
                elif value.dim() or key in written or not scalars_allowed:
                    raise RuntimeError(_MIXED.format(f"{op}, argument {key}"))
                return value
            if isinstance(value, (list, tuple)):
                return [lower(v, key) for v in value]
            return CPU if isinstance(value, torch.device) else value

        if _is_nondeterministic(op, args):
            raise DeviceAssert(f"{op} does not have a deterministic implementation")
        if name in _NO_INTEGERS and not (args[0].is_floating_point() or args[0].is_complex()):
            raise RuntimeError(f'"{name}_cuda" not implemented for {args[0].dtype}')
        if name == "repeat_interleave" and kwargs.get("output_size") is None:
            waits += 1
        own = list(map(lower, args, names))
        keywords = kwargs and {k: lower(v, k) for k, v in kwargs.items()}
        if random:
            if keywords.get("generator") is not None and keywords["generator"]._cdata not in _ours:
                raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
            keywords["generator"] = keywords.get("generator") or _default_generator
        if name == "binary_cross_entropy" and not ((own[0] >= 0) & (own[0] <= 1)).all():
            raise DeviceAssert("device-side assert triggered: input_val >= zero && <= one")
        for i in _tf32_factors(name) if options["tf32"] else ():
            own[i] = _rounded(own[i])
        if name == "native_dropout":
            keep = 1 - own[1]
            mask = torch.empty_like(own[0]).bernoulli_(keep, generator=_default_generator)
            result = own[0] * mask / (keep or 1), mask.bool()
        else:
            # A number that stood for a tensor arrives as a number, which needs the other overload.
            number = any(isinstance(own[i], (int, float, complex)) for i in tensors if i < len(own))
            result = (op.overloadpacket if number else op)(*own, **keywords)
        if _active:
            read = 8 * (name == "_local_scalar_dense")
            _count(name, ops=_launches(name, args), syncs=waits, to_host=read)
        for value, host, changed in pairs:  # resized, as an `out` may be
            if (
                changed
                and value.layout is torch.strided
                and (value.shape != host.shape or value.stride() != host.stride())
            ):
                _point(value, host)

        def lift(value):
            if isinstance(value, Tensor):
                given = [v for v, host, changed in pairs if changed and host is value]
                return given[0] if given else _wrap(value)
            return type(value)(map(lift, value)) if type(value) in (list, tuple) else value

        return lift(tuple(result) if isinstance(result, tuple) else result)

    return run


def _copy(target, source, non_blocking=False):
    if not isinstance(source, Tensor):
        source = torch.tensor(source, dtype=target.dtype, device=CPU)
    here, there = _on_device(target), _on_device(source)
    (_unwrap(target) if here else target).copy_(_unwrap(source) if there else source)
    if here and there:
        _count("copy_", ops=1)
    elif target.numel():
        _count(
            **(
                {"uploads": 1, "to_device": _bytes(target)}
                if here
                else {"syncs": 1, "to_host": _bytes(source)}
            )
        )
    return target


def _set(target, source=None, offset=0, size=None, stride=()):
    if source is None:
        return _point(target, torch.empty(0, dtype=target.dtype, device=CPU))
    source = getattr(source, "_untyped_storage", source)
    size = [source.nbytes() // target.element_size()] if size is None else size
    return aten.set_.source_Storage_storage_offset._op_dk(
        Key.CPU, target, source, offset, size, stride
    )


def _metadata(op, key):
    return lambda *args, **kwargs: op._op_dk(key, *args, **kwargs)


_VIEWS = {
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "view_as_real",
    "view_as_complex",
    "is_set_to",
}
_SPARSE_PARTS = {
    "crow_indices",
    "col_indices",
    "ccol_indices",
    "row_indices",
    "values",
    "_values",
    "indices",
    "_indices",
    "_nnz",
    "sparse_dim",
    "dense_dim",
    "_dimI",
    "_dimV",
    "is_coalesced",
    "_coalesced_",
    "_sparse_coo_tensor_with_dims_and_tensors",
    "_sparse_coo_tensor_with_dims",
}
_library = torch.library.Library("aten", "IMPL")


def _install():
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    for full in torch._C._dispatch_get_all_op_names():
        if not full.startswith("aten::"):
            continue
        name, _, overload = full[6:].partition(".")
        for layout in ("", "Sparse", "SparseCsr"):
            chosen_by_cudnn = (
                not layout and name in ("convolution", "convolution_backward") and not overload
            )
            if not (has(full, layout + "CUDA") or chosen_by_cudnn):
                continue
            op = getattr(getattr(aten, name), overload or "default")
            if name in (_SPARSE_PARTS if layout else _VIEWS):
                kernel = _metadata(op, getattr(Key, layout + "CPU"))
            elif name == "set_":
                kernel = _metadata(op, Key.CPU) if overload == "source_Tensor" else _set
            else:
                kernel = _lazy(op)
            _library.impl(full[6:], kernel, layout + "PrivateUse1")
    _library.impl("copy_", _copy, "PrivateUse1")


def _lazy(op):
    made = []

    def run(*args, **kwargs):
        if not made:
            made.append(_kernel(op))
        return made[0](*args, **kwargs)

    return run


def _loaded(storage, location):
    if location.startswith("sim"):
        return (
            torch.empty(0, dtype=torch.uint8, device=CPU).set_(storage).to(DEVICE).untyped_storage()
        )


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    if storage.device.type != "sim":
        return clone(storage)
    return torch.empty(0, dtype=torch.uint8, device=DEVICE).set_(storage).clone().untyped_storage()


with warnings.catch_warnings(action="ignore"):
    _install()
torch.serialization.register_package(1, lambda storage: None, _loaded)
torch.UntypedStorage.clone = _clone_storage

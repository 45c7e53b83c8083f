// The device "strict": the CPU's memory and kernels, under a GPU's rules. See strict_device.py.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/convolution.h>
#include <ATen/ops/convolution_backward.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <set>

using namespace at;
using std::optional;

static const auto TYPE = c10::DeviceType::PrivateUse1;
static const Device DEVICE(TYPE, 0);
static const c10::DispatchKeySet KEYS(c10::DispatchKey::PrivateUse1), CPU_KEYS(c10::DispatchKey::CPU);

// The rules. Operations are named as in `median.dim`, with nothing after the dot for a default.

extern "C" {
bool follows_apple = false;
int64_t host_syncs = 0;
}
static std::set<std::string> missing_on_mps;
static const std::set<std::string> NONDETERMINISTIC_ON_CUDA = {
    "median.dim_values", "nanmedian.dim_values", "kthvalue.values", "histc.", "put_."};
static const std::set<std::string> WAIT_FOR_THE_DEVICE = {
    "_local_scalar_dense.", "nonzero.", "masked_select.", "equal.", "_unique2.",
    "repeat_interleave.Tensor", "bincount."};

extern "C" void note_missing_on_mps(const char* name) { missing_on_mps.insert(name); }

static ScalarType allowed_dtype(optional<ScalarType> given) {
  auto dtype = c10::dtype_or_default(given);
  bool is_wide = dtype == kDouble || dtype == kComplexDouble;
  TORCH_CHECK_TYPE(!(follows_apple && is_wide), "The strict device has no float64, as MPS has none");
  return dtype;
}

static void check_operation(const std::string& name) {
  TORCH_CHECK_NOT_IMPLEMENTED(!(follows_apple && missing_on_mps.count(name)), name, " has no MPS kernel");
  if (NONDETERMINISTIC_ON_CUDA.count(name)) globalContext().alertNotDeterministic(name);
  host_syncs += WAIT_FOR_THE_DEVICE.count(name);
}

// What torch asks of any backend: memory, a guard and random generators.

struct StrictAllocator : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    return {data, data, c10::free_cpu, DEVICE};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { memcpy(to, from, bytes); }
};
static StrictAllocator allocator;

static void grow(const c10::Storage& storage, size_t bytes) {
  if (bytes <= storage.nbytes()) return;
  auto data = allocator.allocate(bytes);
  if (storage.nbytes()) memcpy(data.get(), storage.data(), storage.nbytes());
  storage.set_data_ptr_noswap(std::move(data));
  storage.set_nbytes(bytes);
}

struct StrictGuard : c10::impl::DeviceGuardImplInterface {
  DeviceType type() const override { return TYPE; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  Device exchangeDevice(Device) const override { return DEVICE; }
  Device getDevice() const override { return DEVICE; }
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, DEVICE); }
  Stream getDefaultStream(Device) const override { return getStream(DEVICE); }
  Stream exchangeStream(Stream) const noexcept override { return getStream(DEVICE); }
  void record(void**, const Stream&, const DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, StrictGuard);

struct StrictGenerator : c10::GeneratorImpl {
  Generator inner = at::detail::createCPUGenerator();
  StrictGenerator() : GeneratorImpl(DEVICE, KEYS) {}
  void set_current_seed(uint64_t seed) override { inner.set_current_seed(seed); }
  void set_offset(uint64_t) override {}
  uint64_t get_offset() const override { return 0; }
  uint64_t current_seed() const override { return inner.current_seed(); }
  uint64_t seed() override { return inner.seed(); }
  void set_state(const TensorImpl& state) override { inner.unsafeGetGeneratorImpl()->set_state(state); }
  c10::intrusive_ptr<TensorImpl> get_state() const override {
    return inner.unsafeGetGeneratorImpl()->get_state();
  }
  GeneratorImpl* clone_impl() const override {
    auto twin = new StrictGenerator;
    twin->inner = inner.clone();
    return twin;
  }
};

struct StrictHooks : PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  Generator getNewGenerator(DeviceIndex) const override { return make_generator<StrictGenerator>(); }
  const Generator& getDefaultGenerator(DeviceIndex) const override {
    static auto generator = make_generator<StrictGenerator>();
    return generator;
  }
  Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
  void resizePrivateUse1Bytes(const c10::Storage& storage, size_t bytes) const override {
    grow(storage, bytes);
  }
};
static bool is_registered =
    (RegisterPrivateUse1HooksInterface(new StrictHooks), c10::SetAllocator(TYPE, &allocator), true);

// One block of memory, seen as either device's.

static bool is_strict(const Tensor& tensor) { return tensor.defined() && tensor.device().type() == TYPE; }

static Tensor relabelled(const Tensor& tensor, bool as_strict) {
  auto owner = new c10::Storage(tensor.storage());
  auto release = [](void* storage) { delete static_cast<c10::Storage*>(storage); };
  c10::DataPtr data(owner->mutable_data(), owner, release, as_strict ? DEVICE : Device(kCPU));
  c10::Storage storage(c10::Storage::use_byte_size_t(), owner->nbytes(), std::move(data),
                       as_strict ? &allocator : c10::GetCPUAllocator(), true);
  auto twin = at::detail::make_tensor<TensorImpl>(std::move(storage), as_strict ? KEYS : CPU_KEYS,
                                                  tensor.dtype());
  twin.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(),
                                                    optional<int64_t>(tensor.storage_offset()));
  twin.unsafeGetTensorImpl()->_set_conj(tensor.is_conj());
  twin.unsafeGetTensorImpl()->_set_neg(tensor.is_neg());
  return twin;
}

static Tensor on_host(const Tensor& tensor) { return is_strict(tensor) ? relabelled(tensor, false) : tensor; }

static Tensor on_device(const Tensor& tensor) {
  if (!tensor.defined()) return tensor;
  allowed_dtype(tensor.scalar_type());
  return relabelled(tensor, true);
}

// The operations that make, copy or resize a tensor.

static Tensor strict_empty(IntArrayRef sizes, optional<ScalarType> dtype, optional<Layout>,
                           optional<Device>, optional<bool>, optional<MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, KEYS, allowed_dtype(dtype), format);
}

static Tensor strict_empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<ScalarType> dtype,
                                   optional<Layout>, optional<Device>, optional<bool>) {
  return at::detail::empty_strided_generic(sizes, strides, &allocator, KEYS, allowed_dtype(dtype));
}

static const Tensor& strict_resize(const Tensor& tensor, IntArrayRef sizes, optional<MemoryFormat> format) {
  if (tensor.sizes() != sizes) {
    tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
    grow(tensor.storage(), (tensor.storage_offset() + tensor.numel()) * tensor.itemsize());
  }
  if (format) tensor.unsafeGetTensorImpl()->empty_tensor_restride(*format);
  return tensor;
}

static Tensor strict_copy(const Tensor& from, const Tensor& to, bool non_blocking) {
  if (is_strict(from) != is_strict(to)) {
    TORCH_CHECK(!(follows_apple && non_blocking), "On MPS, a non_blocking copy can read freed memory");
    host_syncs += !non_blocking && from.numel();
  }
  on_host(to).copy_(on_host(from));
  return to;
}

static Tensor& strict_set(Tensor& tensor, c10::Storage storage, int64_t offset, IntArrayRef sizes,
                          IntArrayRef strides) {
  auto impl = tensor.unsafeGetTensorImpl();
  impl->set_storage_keep_dtype(storage);
  if (strides.data()) impl->set_sizes_and_strides(sizes, strides);
  else impl->set_sizes_contiguous(sizes);
  impl->set_storage_offset(offset);
  return tensor;
}

static Tensor strict_convolution(const Tensor& input, const Tensor& weight, const optional<Tensor>& bias,
                                 IntArrayRef stride, IntArrayRef padding, IntArrayRef dilation,
                                 bool transposed, IntArrayRef extra, int64_t groups) {
  bool has_bias = bias && bias->defined();
  TORCH_CHECK(is_strict(input) && is_strict(weight) && (!has_bias || is_strict(*bias)),
              "Expected all tensors to be on the same device, in convolution");
  return on_device(at::convolution(on_host(input), on_host(weight), has_bias ? on_host(*bias) : Tensor(),
                                   stride, padding, dilation, transposed, extra, groups));
}

static std::tuple<Tensor, Tensor, Tensor> strict_convolution_backward(
    const Tensor& gradient, const Tensor& input, const Tensor& weight, IntArrayRef stride,
    IntArrayRef padding, IntArrayRef dilation, bool transposed, IntArrayRef extra, int64_t groups,
    std::array<bool, 3> wanted) {
  std::vector<int64_t> bias_size{gradient.size(1)};
  auto [of_input, of_weight, of_bias] =
      at::convolution_backward(on_host(gradient), on_host(input), on_host(weight), bias_size, stride,
                               padding, dilation, transposed, extra, groups, wanted);
  return {on_device(of_input), on_device(of_weight), on_device(of_bias)};
}

// Every other operation: check its arguments' devices, and run the CPU's kernel.

using Written = std::vector<std::pair<Tensor, Tensor>>;  // Each on the device, and on the host.

// CUDA takes from the CPU only scalars that it reads, and indices.
static Written move_arguments(const c10::FunctionSchema& schema, torch::jit::Stack& stack) {
  Written written;
  auto checked = [&](const Tensor& tensor, bool may_be_scalar) {
    TORCH_CHECK(is_strict(tensor) || !tensor.defined() || (may_be_scalar && tensor.dim() == 0),
                "Expected all tensors to be on the same device, but found strict:0 and cpu, in ",
                schema.name());
    return on_host(tensor);
  };
  auto index = [&](const Tensor& tensor) {
    host_syncs += tensor.defined() && (!is_strict(tensor) || tensor.scalar_type() == kBool);
    return on_host(tensor);
  };
  auto value = stack.end() - schema.arguments().size();
  for (const auto& argument : schema.arguments()) {
    bool is_written = argument.alias_info() && argument.alias_info()->isWrite();
    if (value->isTensor()) {
      Tensor tensor = value->toTensor();
      *value = checked(tensor, !is_written);
      if (is_written) written.emplace_back(tensor, value->toTensor());
    } else if (value->isTensorList()) {
      c10::List<Tensor> list;
      for (auto& each : value->toTensorVector())
        list.push_back(argument.name() == "indices" ? index(each) : checked(each, false));
      *value = list;
    } else if (value->isOptionalTensorList()) {
      c10::List<optional<Tensor>> list;
      for (auto& each : value->toOptionalTensorVector())
        list.push_back(each ? optional<Tensor>(index(*each)) : each);
      *value = list;
    } else if (value->isDevice()) {
      *value = Device(kCPU);
    } else if (value->isGenerator()) {
      auto generator = value->toGenerator();
      TORCH_CHECK(generator.device().type() == TYPE, "Expected a strict generator but found the CPU's");
      *value = static_cast<StrictGenerator*>(generator.unsafeGetGeneratorImpl())->inner;
    }
    value++;
  }
  return written;
}

static void move_results(size_t count, const Written& written, torch::jit::Stack& stack) {
  for (auto& [tensor, host] : written) {
    if (!is_strict(tensor)) continue;
    if (host.storage().data() != tensor.storage().data()) {  // The kernel resized it.
      grow(tensor.storage(), host.storage().nbytes());
      memcpy(tensor.storage().mutable_data(), host.storage().data(), host.storage().nbytes());
    }
    if (host.sizes() != tensor.sizes() || host.strides() != tensor.strides())
      tensor.unsafeGetTensorImpl()->set_sizes_and_strides(host.sizes(), host.strides());
  }
  for (auto value = stack.end() - count; value != stack.end(); value++) {
    if (value->isTensor()) {
      Tensor given;
      for (auto& [tensor, host] : written)
        if (host.is_same(value->toTensor())) given = tensor;
      *value = given.defined() ? given : on_device(value->toTensor());
    } else if (value->isTensorList()) {
      c10::List<Tensor> list;
      for (auto& each : value->toTensorVector()) list.push_back(on_device(each));
      *value = list;
    }
  }
}

static void on_the_cpu(const c10::OperatorHandle& operation, torch::jit::Stack* stack) {
  const auto& schema = operation.schema();
  check_operation(schema.name().substr(strlen("aten::")) + "." + schema.overload_name());
  Written written = move_arguments(schema, *stack);
  operation.redispatchBoxed(CPU_KEYS, stack);
  move_results(schema.returns().size(), written, *stack);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&on_the_cpu>());
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", strict_empty);
  library.impl("empty_strided", strict_empty_strided);
  library.impl("resize_", strict_resize);
  library.impl("_copy_from", strict_copy);
  library.impl("set_.source_Storage_storage_offset", strict_set);
  library.impl("set_.source_Storage", native::set_);
  library.impl("set_.source_Tensor", native::set_tensor_);
  library.impl("convolution_overrideable", strict_convolution);
  library.impl("convolution_backward_overrideable", strict_convolution_backward);
  library.impl("as_strided", native::as_strided_tensorimpl);
  library.impl("view", native::view);
  library.impl("_reshape_alias", native::_reshape_alias);
  library.impl("unfold", native::unfold);
}

/* drupe: train and run neural networks on a Raspberry Pi 5. For C99 and C++.
 *
 * A function that can fail returns a status, and drupe_last_error() then says why. A null pointer is an error, unless
 * its comment allows one. On failure no handle is made, and each pointer that was to receive one is set to null.
 *
 * A handle is the caller's, to free once and in any order: each keeps alive what it needs. Freeing null does nothing.
 * Any thread may use any handle, and several may at once.
 */
#ifndef DRUPE_H
#define DRUPE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct drupe_device drupe_device;
typedef struct drupe_tensor drupe_tensor;
typedef struct drupe_model drupe_model;
typedef struct drupe_trainer drupe_trainer;
typedef struct drupe_kernel drupe_kernel;

/* Later versions may add codes. Only DRUPE_OK is a success. */
typedef int32_t drupe_status;
enum {
    DRUPE_OK = 0,
    DRUPE_ERROR_INPUT = 1,       /* A pointer, shape, type or setting does not fit. */
    DRUPE_ERROR_IO = 2,          /* A file could not be opened, read or written. */
    DRUPE_ERROR_FORMAT = 3,      /* A file is damaged, or of another kind. */
    DRUPE_ERROR_UNSUPPORTED = 4, /* drupe or this device cannot do it. */
    DRUPE_ERROR_DEVICE = 5,      /* A device is missing or has failed. */
    DRUPE_ERROR_MEMORY = 6,
    DRUPE_ERROR_INTERNAL = 7 /* A fault in drupe. Please report it. */
};

typedef int32_t drupe_dtype;
enum { DRUPE_F32 = 0, DRUPE_F16 = 1, DRUPE_I64 = 2, DRUPE_I32 = 3, DRUPE_U8 = 4, DRUPE_BOOL = 5 /* one byte */ };

const char *drupe_version(void);

/* The message of this thread's last failure, or "". It lasts until the thread's next failure. */
const char *drupe_last_error(void);

/* Devices */

/* The CPU and each GPU. */
drupe_status drupe_device_count(size_t *count);
/* `name` is "auto", "cpu", "gpu", an index below the count such as "1", or a part of a device's name. With 0
 * `threads`, the CPU takes one for each core. */
drupe_status drupe_device_open(const char *name, size_t threads, drupe_device **device);
/* The text lasts as long as the handle. */
drupe_status drupe_device_name(const drupe_device *device, const char **name);
drupe_status drupe_device_is_gpu(const drupe_device *device, int32_t *is_gpu);
void drupe_device_free(drupe_device *device);

/* Tensors, which never change. Their elements are in row-major order. */

/* Copies the elements, of which there are `bytes`. With null `data` they are zeros, and `bytes` is ignored. */
drupe_status drupe_tensor_new(drupe_dtype dtype, const size_t *shape, size_t rank, const void *data, size_t bytes,
                              drupe_tensor **tensor);
/* The same values on another device. */
drupe_status drupe_tensor_to(const drupe_tensor *tensor, const drupe_device *device, drupe_tensor **moved);
/* The shape lasts as long as the handle. */
drupe_status drupe_tensor_describe(const drupe_tensor *tensor, drupe_dtype *dtype, const size_t **shape, size_t *rank);
/* Copies the elements out. `bytes` must be their size. */
drupe_status drupe_tensor_read(const drupe_tensor *tensor, void *data, size_t bytes);
void drupe_tensor_free(drupe_tensor *tensor);

/* Models. A text or a shape that one gives lasts as long as the handle. */

/* Reads a .drupe, .pt2 or .onnx file. A null device is "auto". */
drupe_status drupe_model_load(const char *path, const drupe_device *device, drupe_model **model);
drupe_status drupe_model_counts(const drupe_model *model, size_t *inputs, size_t *outputs);
/* A length of -1 is free. */
drupe_status drupe_model_input(const drupe_model *model, size_t index, const char **name, drupe_dtype *dtype,
                               const int64_t **shape, size_t *rank);
drupe_status drupe_model_output(const drupe_model *model, size_t index, const char **name, drupe_dtype *dtype,
                                const int64_t **shape, size_t *rank);
/* Gives null past the last class that has a name. */
drupe_status drupe_model_label(const drupe_model *model, size_t index, const char **label);
drupe_status drupe_model_set_labels(drupe_model *model, const char *const *labels, size_t count);
/* "f32", "f16" or, for a model that has been calibrated, "int8". */
drupe_status drupe_model_set_precision(drupe_model *model, const char *precision);
/* Makes a batch of one from a U8 picture of shape [height, width, 3 or 4], whose fourth byte is ignored. picamera2's
 * RGB888 and XRGB8888 need `bgr`. A null recipe is the model's own, or else stretches the picture and scales it from 0
 * to 1. "imagenet" is torchvision's, and the model keeps a recipe that it is given. A model that takes integers gets the
 * bytes unscaled. */
drupe_status drupe_model_prepare(drupe_model *model, const drupe_tensor *picture, int32_t bgr, const char *recipe,
                                 drupe_tensor **input);
/* Runs in eval mode, and makes a tensor for each output. The first run for a shape compiles a plan. */
drupe_status drupe_model_run(const drupe_model *model, const drupe_tensor *const *inputs, size_t input_count,
                             drupe_tensor **outputs, size_t output_count);
/* Gives it a new last layer, and forgets its labels. Trainers that it had can no longer step. This and the next
 * make it an f32 model, with no calibration. */
drupe_status drupe_model_replace_head(drupe_model *model, size_t classes);
/* Trains only the parameters that match a pattern, such as "fc" or "*.bias". With `freeze_statistics`, BatchNorm keeps
 * those that it has. */
drupe_status drupe_model_set_trainable(drupe_model *model, const char *const *patterns, size_t count,
                                       int32_t freeze_statistics);
/* Writes a .drupe file, or the weights alone to a .safetensors file. */
drupe_status drupe_model_save(const drupe_model *model, const char *path);
void drupe_model_free(drupe_model *model);

/* Training */

/* The optimizer is "sgd", "adam", "adamw" or "rmsprop", with PyTorch's defaults. The loss, on the first output, is
 * "cross-entropy", "nll", "mse", "l1", "smooth-l1", "bce" or "bce-with-logits". The model becomes an f32 one and, where
 * that can be done, takes any batch size. */
drupe_status drupe_trainer_new(drupe_model *model, const char *optimizer, float learning_rate, const char *loss,
                               drupe_trainer **trainer);
/* Makes one update from a batch. `loss` may be null. */
drupe_status drupe_trainer_step(drupe_trainer *trainer, const drupe_tensor *const *inputs, size_t input_count,
                                const drupe_tensor *target, float *loss);
drupe_status drupe_trainer_set_lr(drupe_trainer *trainer, float learning_rate);
void drupe_trainer_free(drupe_trainer *trainer);

/* Starts this thread's random numbers again: those of new layers and of dropout. */
void drupe_manual_seed(uint64_t seed);

/* Your own GPU kernels, which are bounds-checked. Making and checking one needs no GPU. */

/* `entry` may be null if there is only one. */
drupe_status drupe_kernel_from_wgsl(const char *source, const char *entry, drupe_kernel **kernel);
drupe_status drupe_kernel_from_spirv(const void *code, size_t bytes, const char *entry, drupe_kernel **kernel);
/* Checks it against the limits of the board "pi5", "pi4" or "generic". */
drupe_status drupe_kernel_check(const drupe_kernel *kernel, const char *board);
/* Runs it on the GPU. In the order of the bindings, it takes an input for each buffer that it only reads, a scalar for
 * each number of its uniforms or push constants, and for each buffer that it writes, what that starts as. It makes a
 * tensor for each of those. `grid` is null, or the invocations along x, y and z. If a tensor is on the CPU, as a CPU
 * model's outputs are, first move it to a GPU with drupe_tensor_to. */
drupe_status drupe_kernel_run(const drupe_kernel *kernel, const drupe_tensor *const *inputs, size_t input_count,
                              const double *scalars, size_t scalar_count, const drupe_tensor *const *starts,
                              drupe_tensor **outputs, size_t output_count, const size_t *grid);
void drupe_kernel_free(drupe_kernel *kernel);

#ifdef __cplusplus
}
#endif

#endif

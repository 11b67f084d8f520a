/* The entry points that Python calls. They convert a few frames at a time between the
 * caller's numbers and the model's, so no window is copied. Python holds the parameters. */
#define NEURODEC_PARAMETERS_FROM_CALLER
#include "neurodec_model.c"

#if defined(_WIN32)
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* What the input holds. The output is float, except that RAW is the model's own both ways. */
enum { RAW, FLOAT32, UINT8, FLOAT64 };

#define INPUT_LIMIT 32767.0f

/* Frames converted at once: enough for long vector loops, and few enough to stay in the cache. */
#define FRAMES (1 + 2048 / (NEURODEC_INPUTS + NEURODEC_OUTPUTS))

typedef struct {
    neurodec_state state;
    __attribute__((aligned(64))) neurodec_value input[FRAMES * NEURODEC_INPUTS];
    __attribute__((aligned(64))) neurodec_value output[FRAMES * NEURODEC_OUTPUTS];
} host;

/* The same rule as `encode` in engine.py. Sets `bad` where that refuses. */
ND_INLINE neurodec_value encode(float real, int *bad)
{
#if NEURODEC_FIXED_POINT
    if (NEURODEC_INPUT_SCALE == 1) { /* spikes or counts, which need no rounding */
        const int within = __builtin_fabsf(real) <= INPUT_LIMIT;
        const neurodec_value count = (neurodec_value)(within ? real : 0);
        *bad |= (float)count != real;
        return count;
    }
    const float whole = __builtin_rintf(real / NEURODEC_INPUT_SCALE);
    const float raised = whole > -INPUT_LIMIT ? whole : -INPUT_LIMIT;
    const float clipped = raised < INPUT_LIMIT ? raised : INPUT_LIMIT;
    *bad |= real - real != 0;
    return (neurodec_value)clipped;
#else
    (void)bad;
    return real;
#endif
}

ND_INLINE void decode(float *restrict real, const neurodec_value *restrict raw, size_t frames)
{
    static const size_t sizes[] = NEURODEC_OUTPUT_SIZES;
    static const float scales[] = NEURODEC_OUTPUT_SCALES;
    const size_t layers = sizeof sizes / sizeof *sizes;
    for (size_t part = 0; part < (layers == 1 ? 1 : frames * layers); part++) {
        const size_t size = layers == 1 ? frames * NEURODEC_OUTPUTS : sizes[part % layers];
        for (size_t i = 0; i < size; i++)
            *real++ = (float)*raw++ * scales[part % layers];
    }
}

ND_INLINE int converted(int kind)
{
    return kind != RAW && (kind != FLOAT32 || NEURODEC_FIXED_POINT);
}

/* Take steps, from the frame `first` of `input` and `output`: up to FRAMES, if converted. */
static int host_advance(host *restrict h, int kind, const void *restrict input,
                        void *restrict output, size_t first, size_t frames)
{
    const size_t start = first * NEURODEC_INPUTS, count = frames * NEURODEC_INPUTS;
    const int decoded = NEURODEC_FIXED_POINT && kind != RAW;
    const neurodec_value *in = h->input;
    float *real = (float *)output + first * NEURODEC_OUTPUTS;
    neurodec_value *out = decoded ? h->output : (void *)real;
    int bad = 0;

    if (!converted(kind))
        in = (const neurodec_value *)input + start;
    else if (kind == FLOAT32)
        for (size_t i = 0; i < count; i++)
            h->input[i] = encode(((const float *)input)[start + i], &bad);
    else if (kind == UINT8)
        for (size_t i = 0; i < count; i++)
            h->input[i] = encode(((const uint8_t *)input)[start + i], &bad);
    else
        for (size_t i = 0; i < count; i++)
            h->input[i] = encode((float)((const double *)input)[start + i], &bad);

    bad = bad || advance(&h->state, in, out, frames);
    if (decoded && !bad)
        decode(real, out, frames);
    return bad;
}

EXPORT size_t host_size(void) { return sizeof(host); }

EXPORT void host_reset(host *h, const neurodec_parameters *parameters)
{
    h->state.parameters = parameters;
    neurodec_reset(&h->state);
}

EXPORT int host_step(host *h, int kind, const void *input, void *output)
{
    const unsigned mode = nd_flush_denormals();
    const int status = host_advance(h, kind, input, output, 0, 1);
    nd_restore_denormals(mode);
    return status;
}

EXPORT int host_run(host *h, int kind, const void *input, void *output, int windows, size_t steps)
{
    const unsigned mode = nd_flush_denormals();
    const size_t most = converted(kind) ? FRAMES : steps;
    int status = NEURODEC_OK;
    for (size_t window = 0; window < (size_t)windows && status == NEURODEC_OK; window++) {
        neurodec_reset(&h->state);
        for (size_t step = 0; step < steps && status == NEURODEC_OK; step += most) {
            const size_t frames = steps - step < most ? steps - step : most;
            status = host_advance(h, kind, input, output, window * steps + step, frames);
        }
    }
    nd_restore_denormals(mode);
    return status;
}

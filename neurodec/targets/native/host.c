/* The entry points that Python calls. They convert one frame at a time between the caller's
 * numbers and the model's, so that no window is copied. The parameters stay in Python's memory. */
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

typedef struct {
    neurodec_state state;
    __attribute__((aligned(64))) neurodec_value input[NEURODEC_INPUTS];
    __attribute__((aligned(64))) neurodec_value output[NEURODEC_OUTPUTS];
} host;

/* The same rule as `encode` in engine.py. Sets `bad` where that refuses. */
ND_INLINE neurodec_value encode(float real, int *bad)
{
#if NEURODEC_FIXED_POINT
    const float whole = __builtin_rintf(real / NEURODEC_INPUT_SCALE);
    const float raised = whole > -INPUT_LIMIT ? whole : -INPUT_LIMIT;
    const float clipped = raised < INPUT_LIMIT ? raised : INPUT_LIMIT;
    *bad |= NEURODEC_INPUT_SCALE == 1 ? clipped != real : real - real != 0;
    return (neurodec_value)clipped;
#else
    (void)bad;
    return real;
#endif
}

static int host_advance(host *restrict h, int kind, const void *restrict input, size_t frame,
                        void *restrict output)
{
    const size_t first = frame * NEURODEC_INPUTS;
    const int decoded = NEURODEC_FIXED_POINT && kind != RAW;
    const neurodec_value *values = h->input;
    float *real = (float *)output + frame * NEURODEC_OUTPUTS;
    int bad = 0;

    if (kind == RAW || (kind == FLOAT32 && !NEURODEC_FIXED_POINT))
        values = (const neurodec_value *)input + first;
    else if (kind == FLOAT32)
        for (size_t i = 0; i < NEURODEC_INPUTS; i++)
            h->input[i] = encode(((const float *)input)[first + i], &bad);
    else if (kind == UINT8)
        for (size_t i = 0; i < NEURODEC_INPUTS; i++)
            h->input[i] = encode(((const uint8_t *)input)[first + i], &bad);
    else
        for (size_t i = 0; i < NEURODEC_INPUTS; i++)
            h->input[i] = encode((float)((const double *)input)[first + i], &bad);

    if (bad || advance(&h->state, values, decoded ? h->output : (void *)real) != NEURODEC_OK)
        return NEURODEC_BAD_INPUT;

    if (decoded) {
        static const size_t sizes[] = NEURODEC_OUTPUT_SIZES;
        static const float scales[] = NEURODEC_OUTPUT_SCALES;
        const neurodec_value *raw = h->output;
        for (size_t layer = 0; layer < sizeof sizes / sizeof *sizes; layer++)
            for (size_t i = 0; i < sizes[layer]; i++)
                *real++ = (float)*raw++ * scales[layer];
    }
    return NEURODEC_OK;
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
    const int status = host_advance(h, kind, input, 0, output);
    nd_restore_denormals(mode);
    return status;
}

/* Run the windows from `first` up to `last`. */
EXPORT int host_run(host *h, int kind, const void *input, void *output, size_t first, size_t last,
                    size_t steps)
{
    const unsigned mode = nd_flush_denormals();
    int status = NEURODEC_OK;
    for (size_t window = first; window < last && status == NEURODEC_OK; window++) {
        neurodec_reset(&h->state);
        for (size_t step = 0; step < steps && status == NEURODEC_OK; step++)
            status = host_advance(h, kind, input, window * steps + step, output);
    }
    nd_restore_denormals(mode);
    return status;
}

#include "neurodec_serial.h"

#include <stddef.h>
#include <string.h>

#include "neurodec_model.h"
#include "neurodec_port.h"

enum { END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD };
enum { INFO = 1, RESET = 2, STEP = 3, RESET_AND_STEP = 4 };
enum { OK = 0, DAMAGED = 1, TOO_LONG = 2, WRONG_VERSION = 3, UNKNOWN_COMMAND = 4, BAD_PAYLOAD = 5 };
enum { HEADER_BYTES = 3, CHECKSUM_BYTES = 4, BLOCK = 64, INPUT_LIMIT = 32767 };

#define CRC_START 0xFFFFFFFFu

/* A request is checked whole before any of it runs. It can always hold one step of any input. */
#define WIDEST_STEP_BYTES \
    ((NEURODEC_INPUTS + BLOCK - 1) / BLOCK + NEURODEC_INPUTS * (NEURODEC_FIXED_POINT ? 2 : 4))
#define PAYLOAD_BYTES (WIDEST_STEP_BYTES > 1024 ? WIDEST_STEP_BYTES : 1024)

static neurodec_state state;
static neurodec_value input[NEURODEC_INPUTS];
static neurodec_value output[NEURODEC_OUTPUTS];

static uint8_t request[HEADER_BYTES + PAYLOAD_BYTES + CHECKSUM_BYTES];
static size_t request_length;
static uint8_t request_status;
static uint8_t after_escape;
static uint32_t reply_crc;

/* The CRC-32 of zlib and Ethernet, four bits at a time. */
static uint32_t crc_update(uint32_t crc, uint8_t byte)
{
    static const uint32_t table[16] = {
        0x00000000u, 0x1DB71064u, 0x3B6E20C8u, 0x26D930ACu, 0x76DC4190u, 0x6B6B51F4u,
        0x4DB26158u, 0x5005713Cu, 0xEDB88320u, 0xF00F9344u, 0xD6D6A3E8u, 0xCB61B38Cu,
        0x9B64C2B0u, 0x86D3D2D4u, 0xA00AE278u, 0xBDBDF21Cu,
    };
    crc ^= byte;
    crc = (crc >> 4) ^ table[crc & 15u];
    return (crc >> 4) ^ table[crc & 15u];
}

/* Replies go out as they are made, so they need no buffer. */

static void put(uint8_t byte)
{
    reply_crc = crc_update(reply_crc, byte);
    if (byte == END || byte == ESCAPE) {
        neurodec_port_send(ESCAPE);
        byte = byte == END ? ESCAPED_END : ESCAPED_ESCAPE;
    }
    neurodec_port_send(byte);
}

static void put_bytes(uint32_t word, unsigned count)
{
    for (; count > 0; count--, word >>= 8) {
        put((uint8_t)word);
    }
}

static void begin_reply(uint8_t command, uint8_t sequence, uint8_t status)
{
    neurodec_port_send(END);
    reply_crc = CRC_START;
    put(NEURODEC_PROTOCOL_VERSION);
    put(command);
    put(sequence);
    put(status);
}

static void end_reply(void)
{
    put_bytes(~reply_crc, CHECKSUM_BYTES);
    neurodec_port_send(END);
}

/* Vectors travel in blocks of 64 values, each as narrow as its values allow. */

static unsigned block_width(const neurodec_value *values, size_t count)
{
    uint32_t bits = 0;
    unsigned width = 0;
    for (size_t i = 0; i < count; i++) {
        if (!(values[i] >= -32768 && values[i] <= 32767) ||
            (neurodec_value)(int32_t)values[i] != values[i]) {
            return 32;
        }
        bits |= (uint32_t)(int32_t)values[i];
    }
    while (width < 16 && bits >> width != 0) {
        width = width == 0 ? 1 : 2 * width;
    }
    return width;
}

static void put_block(const neurodec_value *values, size_t count)
{
    const unsigned width = block_width(values, count);
    uint32_t pending = 0;
    unsigned pending_bits = 0;
    put((uint8_t)width);
    for (size_t i = 0; i < count; i++) {
        if (width == 32) {
            memcpy(&pending, &values[i], sizeof pending);
        } else {
            pending |= (uint32_t)(int32_t)values[i] << pending_bits;
        }
        pending_bits += width;
        if (pending_bits >= 8 || i + 1 == count) {
            put_bytes(pending, (pending_bits + 7) / 8);
            pending = pending_bits = 0;
        }
    }
}

static uint32_t get_bytes(const uint8_t *bytes, unsigned count)
{
    uint32_t word = 0;
    while (count-- > 0) {
        word = word << 8 | bytes[count];
    }
    return word;
}

static neurodec_value get_value(const uint8_t *block, size_t index, unsigned width)
{
    const size_t bit = index * width;
    const uint32_t word = get_bytes(block + bit / 8, (width + 7) / 8);
    neurodec_value value;
    if (width < 16) {
        return (neurodec_value)((word >> bit % 8) & ((1u << width) - 1));
    }
    if (width == 16) {
        return (neurodec_value)((int32_t)(word ^ 0x8000u) - 0x8000);
    }
    memcpy(&value, &word, sizeof value);
    return value;
}

static int acceptable(neurodec_value value)
{
#if NEURODEC_FIXED_POINT
    return value >= -INPUT_LIMIT && value <= INPUT_LIMIT;
#else
    return value - value == 0; /* neither infinite nor NaN */
#endif
}

/* Fills `input`, and returns what follows the vector, or NULL if it is not a valid one. */
static const uint8_t *get_input(const uint8_t *next, const uint8_t *end)
{
    for (size_t start = 0; start < NEURODEC_INPUTS; start += BLOCK) {
        const size_t count = NEURODEC_INPUTS - start < BLOCK ? NEURODEC_INPUTS - start : BLOCK;
        if (next == end) {
            return NULL;
        }
        const unsigned width = *next++;
        const size_t length = (count * width + 7) / 8;
        if (width > 32 || (width & (width - 1)) != 0 || length > (size_t)(end - next)) {
            return NULL;
        }
        for (size_t i = 0; i < count; i++) {
            input[start + i] = get_value(next, i, width);
            if (!acceptable(input[start + i])) {
                return NULL;
            }
        }
        next += length;
    }
    return next;
}

static void run_steps(const uint8_t *next, const uint8_t *end)
{
    uint64_t ticks = 0;
    while (next != end) {
        next = get_input(next, end);
        const uint32_t started = neurodec_port_ticks();
        (void)neurodec_step(&state, input, output); /* get_input has refused bad input */
        ticks += (uint32_t)(neurodec_port_ticks() - started);
        for (size_t start = 0; start < NEURODEC_OUTPUTS; start += BLOCK) {
            const size_t left = NEURODEC_OUTPUTS - start;
            put_block(output + start, left < BLOCK ? left : BLOCK);
        }
    }
    put_bytes((uint32_t)ticks, 4);
    put_bytes((uint32_t)(ticks >> 32), 4);
}

static int arrived_whole(void)
{
    uint32_t crc = CRC_START;
    if (after_escape || request_length < HEADER_BYTES + CHECKSUM_BYTES) {
        return 0;
    }
    const size_t length = request_length - CHECKSUM_BYTES;
    for (size_t i = 0; i < length; i++) {
        crc = crc_update(crc, request[i]);
    }
    return (uint32_t)~crc == get_bytes(request + length, CHECKSUM_BYTES);
}

static uint8_t check(uint8_t command, const uint8_t *next, const uint8_t *end)
{
    if (request[0] != NEURODEC_PROTOCOL_VERSION) {
        return WRONG_VERSION;
    }
    if (command == INFO || command == RESET) {
        return next == end ? OK : BAD_PAYLOAD;
    }
    if (command != STEP && command != RESET_AND_STEP) {
        return UNKNOWN_COMMAND;
    }
    do {
        next = get_input(next, end);
    } while (next != NULL && next != end);
    return next == NULL ? BAD_PAYLOAD : OK;
}

static void answer(void)
{
    const uint8_t command = request[1];
    const uint8_t *payload = request + HEADER_BYTES;
    const uint8_t *end = request + request_length - CHECKSUM_BYTES;
    const uint8_t status = check(command, payload, end);
    begin_reply(command, request[2], status);
    if (status != OK) {
        return;
    }
    if (command == INFO) {
        put_bytes(NEURODEC_FIXED_POINT, 4);
        put_bytes(NEURODEC_INPUTS, 4);
        put_bytes(NEURODEC_OUTPUTS, 4);
        put_bytes(PAYLOAD_BYTES, 4);
        put_bytes(neurodec_port_ticks_per_second(), 4);
        put_bytes(neurodec_port_stack_used_bytes(), 4);
    }
    if (command == RESET || command == RESET_AND_STEP) {
        neurodec_reset(&state);
    }
    if (command == STEP || command == RESET_AND_STEP) {
        run_steps(payload, end);
    }
}

static void await_request(void)
{
    request_length = 0;
    request_status = OK;
    after_escape = 0;
}

static void finish_request(void)
{
    if (request_status == OK && !arrived_whole()) {
        request_status = DAMAGED;
    }
    if (request_status == OK) {
        answer();
    } else {
        begin_reply(0, 0, request_status); /* its header cannot be trusted */
    }
    end_reply();
    await_request();
}

void neurodec_serial_init(void)
{
    neurodec_init(&state);
    await_request();
}

void neurodec_serial_feed(uint8_t byte)
{
    if (byte == END) {
        if (request_length > 0 || after_escape) {
            finish_request();
        }
        return;
    }
    if (after_escape) {
        if (byte != ESCAPED_END && byte != ESCAPED_ESCAPE) {
            request_status = DAMAGED;
        }
        byte = byte == ESCAPED_END ? END : ESCAPE;
        after_escape = 0;
    } else if (byte == ESCAPE) {
        after_escape = 1;
        return;
    }
    if (request_length < sizeof request) {
        request[request_length++] = byte;
    } else {
        request_status = TOO_LONG;
    }
}

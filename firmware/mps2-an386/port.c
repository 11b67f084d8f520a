/* Start-up code, UART 0 and a counter for Arm's MPS2 board with the AN386 image (Cortex-M4F). */
#include <stdint.h>

#include "neurodec_port.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))

#define UART_DATA REGISTER(0x40004000u)
#define UART_STATE REGISTER(0x40004004u)
#define UART_CONTROL REGISTER(0x40004008u)
#define UART_CLEAR_INTERRUPT REGISTER(0x4000400Cu)
#define UART_BAUD_DIVIDER REGISTER(0x40004010u)
#define FPGA_COUNTER REGISTER(0x40028018u)
#define NVIC_ENABLE REGISTER(0xE000E100u)
#define NVIC_CLEAR_PENDING REGISTER(0xE000E280u)
#define RESET_CONTROL REGISTER(0xE000ED0Cu)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88u)

enum { STATE_SEND_FULL = 1, STATE_RECEIVED = 2 };
enum { CONTROL_SEND = 1, CONTROL_RECEIVE = 2, CONTROL_RECEIVE_INTERRUPT = 8 };
enum { UART_RECEIVE_INTERRUPT = 2, NVIC_UART_RECEIVE = 1 };

#define CLOCK_HZ 25000000u
#define BAUD 115200u
#define REQUEST_RESET 0x05FA0004u
#define FPU_FULL_ACCESS (0xFu << 20)
#define STACK_PAINT 0xA5C3A5C3u

/* From link.ld. */
extern uint32_t stack_bottom[], stack_top[];
extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[];

int main(void);
void reset_handler(void);

void neurodec_port_init(void)
{
    UART_BAUD_DIVIDER = CLOCK_HZ / BAUD;
    UART_CONTROL = CONTROL_SEND | CONTROL_RECEIVE | CONTROL_RECEIVE_INTERRUPT;
    /* The interrupt stays masked and has no handler: it only ends the wait for a byte. */
    __asm__ volatile("cpsid i");
    NVIC_ENABLE = NVIC_UART_RECEIVE;
    if (!(UART_STATE & STATE_RECEIVED)) {
        (void)UART_DATA; /* QEMU holds early input back until the first read */
    }
}

uint8_t neurodec_port_receive(void)
{
    while (!(UART_STATE & STATE_RECEIVED)) {
        UART_CLEAR_INTERRUPT = UART_RECEIVE_INTERRUPT;
        NVIC_CLEAR_PENDING = NVIC_UART_RECEIVE;
        if (!(UART_STATE & STATE_RECEIVED)) {
            __asm__ volatile("wfi");
        }
    }
    return (uint8_t)UART_DATA;
}

void neurodec_port_send(uint8_t byte)
{
    while (UART_STATE & STATE_SEND_FULL) {
    }
    UART_DATA = byte;
}

uint32_t neurodec_port_ticks(void)
{
    return FPGA_COUNTER;
}

uint32_t neurodec_port_ticks_per_second(void)
{
    return CLOCK_HZ;
}

uint32_t neurodec_port_stack_used_bytes(void)
{
    const uint32_t *word = stack_bottom;
    while (word != stack_top && *word == STACK_PAINT) {
        word++;
    }
    return (uint32_t)((uintptr_t)stack_top - (uintptr_t)word);
}

static void fault_handler(void)
{
    RESET_CONTROL = REQUEST_RESET;
    for (;;) {
    }
}

void reset_handler(void)
{
    const uint32_t *image = data_image;
    uint32_t *stack_pointer;
#ifdef __ARM_FP
    COPROCESSOR_ACCESS |= FPU_FULL_ACCESS;
    __asm__ volatile("dsb\n\tisb" ::: "memory");
#endif
    for (uint32_t *word = data_start; word != data_end; word++) {
        *word = *image++;
    }
    for (uint32_t *word = bss_start; word != bss_end; word++) {
        *word = 0;
    }
    __asm__ volatile("mov %0, sp" : "=r"(stack_pointer));
    for (volatile uint32_t *word = stack_bottom; word != stack_pointer; word++) {
        *word = STACK_PAINT;
    }
    main();
    fault_handler();
}

/* No other exception is enabled, so every fault arrives as a hard fault. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*reset)(void), (*nmi)(void), (*hard_fault)(void);
} vectors = {stack_top, reset_handler, fault_handler, fault_handler};

/* What the serial loop needs from a board. Write these functions to move it to another. */
#ifndef NEURODEC_PORT_H
#define NEURODEC_PORT_H

#include <stdint.h>

void neurodec_port_init(void);

/* Both wait for as long as it takes. */
uint8_t neurodec_port_receive(void);
void neurodec_port_send(uint8_t byte);

/* A counter that runs upwards and wraps at 2^32, and its rate. Return 0 if there is none. */
uint32_t neurodec_port_ticks(void);
uint32_t neurodec_port_ticks_per_second(void);

/* The most stack that has been in use since power-on, or 0 if that is not known. */
uint32_t neurodec_port_stack_used_bytes(void);

#endif

/* Runs the model on requests from a serial line. README.md describes the protocol. */
#ifndef NEURODEC_SERIAL_H
#define NEURODEC_SERIAL_H

#include <stdint.h>

#define NEURODEC_PROTOCOL_VERSION 1

void neurodec_serial_init(void);

/* Take one received byte. The byte that ends a request runs it and sends the reply. */
void neurodec_serial_feed(uint8_t byte);

#endif

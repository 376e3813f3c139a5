#ifndef THROTTLE_METER_H
#define THROTTLE_METER_H

#include <stdint.h>

/* How far a counter has come since the mark, which then moves up to it. A stream's offset starts
   again when STARTTLS or COMPRESS replaces the stream. */
static inline uint64_t meter_advance(uint64_t *mark, uint64_t now)
{
	uint64_t distance = now >= *mark ? now - *mark : now;

	*mark = now;
	return distance;
}

#endif

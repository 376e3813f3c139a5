/* The frames and messages of docs/protocol.md. Uses libc alone and does no I/O. */
#ifndef THROTTLE_WIRE_H
#define THROTTLE_WIRE_H

#include "rules.h"

#define WIRE_MAX_DELAY_MS 60000
#define WIRE_PREFIX_SIZE 4

enum reply_kind {
	REPLY_INCOMPLETE, /* read on, until there are `size` bytes */
	REPLY_UNREADABLE,
	REPLY_UNKNOWN, /* of a later release: skip it */
	REPLY_RULES,
	REPLY_DECISION,
	REPLY_REFUSAL, /* of one request */
	REPLY_GOODBYE, /* the daemon closes the connection */
};

struct reply {
	enum reply_kind kind;
	size_t size; /* of the whole frame */
	uint32_t id;
	unsigned int delay_ms;
	uint32_t instalment; /* 0 if the decision names none */
	struct rules *rules; /* the caller frees them */
	char error[200]; /* printable ASCII */
};

/* Decodes the first frame in the data. */
void wire_decode(const unsigned char *data, size_t size, struct reply *reply_r);

/* Valid until the next frame is encoded. */
struct frame {
	const unsigned char *data;
	size_t size;
};

/* Long texts are cut, and fields that do not fit into a frame are left out. `part` may be NULL. */
struct frame wire_hello(const struct field *info, size_t count);
struct frame wire_report(uint32_t id, const struct field *fields, size_t count, const char *part);

#endif

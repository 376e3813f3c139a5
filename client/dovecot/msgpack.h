/* The msgpack that the worker protocol needs. Uses libc alone and does no I/O. */
#ifndef THROTTLE_MSGPACK_H
#define THROTTLE_MSGPACK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Room for the protocol's 80 levels of conditions and the message around them. */
#define MSGPACK_MAX_DEPTH 100

enum node_type {
	NODE_NIL,
	NODE_TRUE,
	NODE_UNSIGNED,
	NODE_TEXT,
	NODE_ARRAY,
	NODE_MAP, /* its members are keys and values in turn */
	NODE_OTHER, /* well-formed, and of no use to the plugin */
};

struct node {
	enum node_type type;
	uint64_t number;
	struct node *first, *next;
	char text[]; /* NUL-terminated, and empty unless the type is NODE_TEXT */
};

/* Returns NULL unless the data is exactly one value. The caller frees the result. */
struct node *msgpack_parse(const unsigned char *data, size_t size);
void msgpack_free(struct node *node);

/* These take NULL for "absent", so that look-ups can be chained. */
bool node_is(const struct node *node, enum node_type type);
const struct node *node_at(const struct node *array, unsigned int index);
const struct node *node_get(const struct node *map, const char *key);

/* Writes into the caller's buffer. What does not fit sets `full` and is left out. */
struct packer {
	unsigned char *data;
	size_t used, size;
	bool full;
};

void pack_array(struct packer *packer, uint16_t count);
void pack_map(struct packer *packer, uint16_t count);
void pack_text(struct packer *packer, const char *text, uint16_t max_length);
void pack_integer(struct packer *packer, int64_t number);
void pack_float(struct packer *packer, double number);
void pack_false(struct packer *packer);

#endif

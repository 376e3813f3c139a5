#include "msgpack.h"

#include <stdlib.h>
#include <string.h>

struct reader {
	const unsigned char *data;
	size_t left;
};

/* What the first bytes of a value say about it. */
struct header {
	enum node_type type;
	uint64_t number; /* its value, its length in bytes or its count of members */
	uint64_t payload; /* bytes that follow the header */
};

static bool read_number(struct reader *reader, unsigned int width, uint64_t *number_r)
{
	if (reader->left < width)
		return false;
	reader->left -= width;
	for (*number_r = 0; width > 0; width--)
		*number_r = *number_r << 8 | *reader->data++;
	return true;
}

static bool read_header(struct reader *reader, struct header *header)
{
	uint64_t tag;
	unsigned int width = 0;
	bool has_length = false;

	if (!read_number(reader, 1, &tag))
		return false;
	*header = (struct header){ .type = NODE_OTHER };
	switch (tag) {
	case 0x00 ... 0x7f:
		*header = (struct header){ NODE_UNSIGNED, tag, 0 };
		break;
	case 0x80 ... 0x9f:
		*header = (struct header){ tag < 0x90 ? NODE_MAP : NODE_ARRAY, tag & 0x0f, 0 };
		break;
	case 0xa0 ... 0xbf:
		*header = (struct header){ NODE_TEXT, 0, tag & 0x1f };
		break;
	case 0xc0:
		header->type = NODE_NIL;
		break;
	case 0xc1: /* never used */
		return false;
	case 0xc3:
		header->type = NODE_TRUE;
		break;
	case 0xc4 ... 0xc6: /* bin */
		width = 1 << (tag - 0xc4);
		has_length = true;
		break;
	case 0xc7 ... 0xc9: /* ext */
		width = 1 << (tag - 0xc7);
		has_length = true;
		header->payload = 1;
		break;
	case 0xca ... 0xcb: /* float */
		header->payload = 4 << (tag - 0xca);
		break;
	case 0xcc ... 0xd3: /* uint, then int */
		header->type = NODE_UNSIGNED;
		width = 1 << ((tag - 0xcc) % 4);
		break;
	case 0xd4 ... 0xd8: /* fixext */
		header->payload = 1 + (1 << (tag - 0xd4));
		break;
	case 0xd9 ... 0xdb:
		header->type = NODE_TEXT;
		width = 1 << (tag - 0xd9);
		has_length = true;
		break;
	case 0xdc ... 0xdf:
		header->type = tag < 0xde ? NODE_ARRAY : NODE_MAP;
		width = 2 << (tag % 2);
		break;
	default: /* false, and small negative numbers */
		break;
	}
	if (width > 0 && !read_number(reader, width, &header->number))
		return false;
	if (tag >= 0xd0 && tag <= 0xd3 && header->number >> (8 * width - 1) != 0)
		header->type = NODE_OTHER; /* negative */
	if (has_length)
		header->payload += header->number;
	return header->payload <= reader->left;
}

static struct node *read_node(struct reader *reader, unsigned int depth)
{
	struct header header;

	if (depth > MSGPACK_MAX_DEPTH || !read_header(reader, &header))
		return NULL;

	size_t length = header.type == NODE_TEXT ? header.payload : 0;
	struct node *node = calloc(1, sizeof(*node) + length + 1);
	if (node == NULL)
		return NULL;
	node->type = header.type;
	node->number = header.number;
	memcpy(node->text, reader->data, length);
	reader->data += header.payload;
	reader->left -= header.payload;

	uint64_t members = header.type == NODE_ARRAY ? header.number :
		header.type == NODE_MAP ? 2 * header.number : 0;
	for (struct node **tail = &node->first; members > 0; members--) {
		if ((*tail = read_node(reader, depth + 1)) == NULL) {
			msgpack_free(node);
			return NULL;
		}
		tail = &(*tail)->next;
	}
	return node;
}

struct node *msgpack_parse(const unsigned char *data, size_t size)
{
	struct reader reader = { data, size };
	struct node *node = read_node(&reader, 1);

	if (reader.left == 0)
		return node;
	msgpack_free(node);
	return NULL;
}

void msgpack_free(struct node *node)
{
	while (node != NULL) {
		struct node *next = node->next;

		msgpack_free(node->first);
		free(node);
		node = next;
	}
}

bool node_is(const struct node *node, enum node_type type)
{
	return node != NULL && node->type == type;
}

const struct node *node_at(const struct node *array, unsigned int index)
{
	const struct node *member = node_is(array, NODE_ARRAY) ? array->first : NULL;

	for (; member != NULL && index > 0; index--)
		member = member->next;
	return member;
}

const struct node *node_get(const struct node *map, const char *key)
{
	const struct node *member = node_is(map, NODE_MAP) ? map->first : NULL;

	for (; member != NULL; member = member->next->next) {
		if (strcmp(member->text, key) == 0)
			return member->next;
	}
	return NULL;
}

static void pack_bytes(struct packer *packer, const void *bytes, size_t size)
{
	if (size > packer->size - packer->used) {
		packer->full = true;
		return;
	}
	memcpy(packer->data + packer->used, bytes, size);
	packer->used += size;
}

static void pack_header(struct packer *packer, unsigned char tag, uint64_t number,
			unsigned int width)
{
	unsigned char bytes[9] = { tag };

	for (unsigned int i = width; i > 0; i--, number >>= 8)
		bytes[i] = number & 0xff;
	pack_bytes(packer, bytes, 1 + width);
}

void pack_array(struct packer *packer, uint16_t count)
{
	pack_header(packer, 0xdc, count, 2);
}

void pack_map(struct packer *packer, uint16_t count)
{
	pack_header(packer, 0xde, count, 2);
}

void pack_text(struct packer *packer, const char *text, uint16_t max_length)
{
	size_t length = strnlen(text, max_length);

	pack_header(packer, 0xda, length, 2);
	pack_bytes(packer, text, length);
}

void pack_integer(struct packer *packer, int64_t number)
{
	pack_header(packer, 0xd3, (uint64_t)number, 8);
}

void pack_float(struct packer *packer, double number)
{
	uint64_t bits;

	memcpy(&bits, &number, sizeof(bits));
	pack_header(packer, 0xcb, bits, 8);
}

void pack_false(struct packer *packer)
{
	pack_header(packer, 0xc2, 0, 0);
}

#include "wire.h"

#include <string.h>

#define PROTOCOL_VERSION 1
#define MAX_DAEMON_FRAME (1024 * 1024)
#define MAX_WORKER_FRAME (64 * 1024)
#define MAX_FIELDS 256
#define MAX_LIST_MEMBERS 256
#define MAX_TEXT_LENGTH 4096
/* What stays free after the fields, for a report's `can_refuse` and options. */
#define TRAILER_SIZE 32

static unsigned char outgoing[MAX_WORKER_FRAME];

static bool decode_id(const struct node *id, struct reply *reply)
{
	if (!node_is(id, NODE_UNSIGNED) || id->number > UINT32_MAX)
		return false;
	reply->id = id->number;
	return true;
}

static enum reply_kind decode_rules(struct node *message, struct reply *reply)
{
	const struct node *version = node_at(message, 1);

	if (node_is(version, NODE_UNSIGNED) && version->number == PROTOCOL_VERSION)
		reply->rules = rules_create(message);
	return reply->rules == NULL ? REPLY_UNREADABLE : REPLY_RULES;
}

static enum reply_kind decode_decision(const struct node *message, struct reply *reply)
{
	static const char *const delaying[] = { "tag", "delay", "hold", "defer", "reject" };
	const struct node *action = node_at(message, 2), *delay = node_at(message, 3);
	const struct node *instalment = node_get(node_at(message, 4), "instalment");

	if (!decode_id(node_at(message, 1), reply) || !node_is(action, NODE_TEXT) ||
	    !node_is(delay, NODE_UNSIGNED))
		return REPLY_UNREADABLE;
	for (size_t i = 0; i < sizeof(delaying) / sizeof(*delaying); i++) {
		if (strcmp(action->text, delaying[i]) == 0) {
			reply->delay_ms = delay->number < WIRE_MAX_DELAY_MS ?
				delay->number : WIRE_MAX_DELAY_MS;
		}
	}
	if (node_is(instalment, NODE_UNSIGNED) && instalment->number <= INT32_MAX)
		reply->instalment = instalment->number;
	return REPLY_DECISION;
}

static enum reply_kind decode_error(const struct node *message, struct reply *reply)
{
	const struct node *id = node_at(message, 1), *error = node_at(message, 2);

	if (!node_is(error, NODE_TEXT))
		return REPLY_UNREADABLE;
	for (size_t i = 0; i < sizeof(reply->error) - 1 && error->text[i] != '\0'; i++) {
		char c = error->text[i];

		reply->error[i] = c >= ' ' && c <= '~' ? c : '?';
	}
	if (node_is(id, NODE_NIL))
		return REPLY_GOODBYE;
	return decode_id(id, reply) ? REPLY_REFUSAL : REPLY_UNREADABLE;
}

static enum reply_kind decode_message(struct node *message, struct reply *reply)
{
	const struct node *kind = node_at(message, 0);

	if (!node_is(kind, NODE_TEXT))
		return REPLY_UNREADABLE;
	if (strcmp(kind->text, "decision") == 0)
		return decode_decision(message, reply);
	if (strcmp(kind->text, "rules") == 0)
		return decode_rules(message, reply);
	if (strcmp(kind->text, "error") == 0)
		return decode_error(message, reply);
	return REPLY_UNKNOWN;
}

void wire_decode(const unsigned char *data, size_t size, struct reply *reply_r)
{
	uint32_t length = 0;

	*reply_r = (struct reply){ .kind = REPLY_INCOMPLETE, .size = WIRE_PREFIX_SIZE };
	if (size < WIRE_PREFIX_SIZE)
		return;
	for (size_t i = 0; i < WIRE_PREFIX_SIZE; i++)
		length = length << 8 | data[i];
	if (length > MAX_DAEMON_FRAME) {
		reply_r->kind = REPLY_UNREADABLE;
		return;
	}
	reply_r->size += length;
	if (size < reply_r->size)
		return;

	struct node *message = msgpack_parse(data + WIRE_PREFIX_SIZE, length);
	reply_r->kind = decode_message(message, reply_r);
	if (reply_r->kind != REPLY_RULES)
		msgpack_free(message);
}

static void pack_value(struct packer *packer, const struct value *value)
{
	uint16_t count = 0;

	switch (value->type) {
	case VALUE_MISSING:
	case VALUE_UNKNOWN:
		break;
	case VALUE_TEXT:
		pack_text(packer, value->text, MAX_TEXT_LENGTH);
		break;
	case VALUE_INTEGER:
		pack_integer(packer, value->integer);
		break;
	case VALUE_FLOAT:
		pack_float(packer, value->real);
		break;
	case VALUE_LIST:
		while (count < MAX_LIST_MEMBERS && value->list[count] != NULL)
			count++;
		pack_array(packer, count);
		for (uint16_t i = 0; i < count; i++)
			pack_text(packer, value->list[i], MAX_TEXT_LENGTH);
		break;
	}
}

static void pack_fields(struct packer *packer, const struct field *fields, size_t count)
{
	struct packer map_header = *packer;
	uint16_t packed = 0;

	pack_map(packer, 0);
	for (size_t i = 0; i < count && packed < MAX_FIELDS; i++) {
		struct packer attempt = *packer;

		if (fields[i].value.type == VALUE_MISSING || fields[i].value.type == VALUE_UNKNOWN)
			continue;
		pack_text(&attempt, fields[i].name, MAX_TEXT_LENGTH);
		pack_value(&attempt, &fields[i].value);
		if (!attempt.full && attempt.used + TRAILER_SIZE <= attempt.size) {
			*packer = attempt;
			packed++;
		}
	}
	pack_map(&map_header, packed);
}

static struct packer begin_message(const char *kind, uint16_t members, uint32_t number)
{
	struct packer packer = { outgoing, WIRE_PREFIX_SIZE, sizeof(outgoing), false };

	pack_array(&packer, members);
	pack_text(&packer, kind, MAX_TEXT_LENGTH);
	pack_integer(&packer, number);
	return packer;
}

static struct frame end_message(const struct packer *packer)
{
	size_t length = packer->used - WIRE_PREFIX_SIZE;

	for (size_t i = WIRE_PREFIX_SIZE; i > 0; i--, length >>= 8)
		outgoing[i - 1] = length & 0xff;
	return (struct frame){ outgoing, packer->used };
}

struct frame wire_hello(const struct field *info, size_t count)
{
	struct packer packer = begin_message("hello", 3, PROTOCOL_VERSION);

	pack_fields(&packer, info, count);
	return end_message(&packer);
}

struct frame wire_report(uint32_t id, const struct field *fields, size_t count, const char *part)
{
	struct packer packer = begin_message("report", part == NULL ? 4 : 5, id);

	pack_fields(&packer, fields, count);
	pack_false(&packer);
	if (part != NULL) {
		pack_map(&packer, 1);
		pack_text(&packer, "part", MAX_TEXT_LENGTH);
		pack_text(&packer, part, MAX_TEXT_LENGTH);
	}
	return end_message(&packer);
}

#include "rules.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

/* Negating a truth gives its opposite. */
enum truth { NO = -1, MAYBE = 0, YES = 1 };

static bool is_text_array(const struct node *array)
{
	if (!node_is(array, NODE_ARRAY))
		return false;
	for (const struct node *member = array->first; member != NULL; member = member->next) {
		if (member->type != NODE_TEXT)
			return false;
	}
	return true;
}

struct rules *rules_create(struct node *message)
{
	const struct node *watches = node_get(node_at(message, 2), "watches");

	if (!node_is(watches, NODE_ARRAY))
		return NULL;
	struct rules *rules = calloc(1, sizeof(*rules) + watches->number * sizeof(struct watch));
	if (rules == NULL)
		return NULL;

	for (const struct node *watch = watches->first; watch != NULL; watch = watch->next) {
		const struct node *event = node_get(watch, "event");
		const struct node *fields = node_get(watch, "fields");

		if (!node_is(event, NODE_TEXT) || !is_text_array(fields)) {
			free(rules);
			return NULL;
		}
		rules->watches[rules->count++] =
			(struct watch){ event->text, fields->first, node_get(watch, "when") };
	}
	rules->message = message;
	rules->parts = node_get(node_at(message, 2), "parts");
	return rules;
}

void rules_free(struct rules *rules)
{
	if (rules != NULL)
		msgpack_free(rules->message);
	free(rules);
}

bool watch_names(const struct watch *watch, const char *name)
{
	const char *pattern = watch->event, *after_star = NULL, *resume = NULL;

	if (strcmp(pattern, name) == 0)
		return true;
	/* Only the latest star is ever retried, so the time is not exponential. */
	while (*name != '\0') {
		if (*pattern == '*') {
			after_star = ++pattern;
			resume = name;
		} else if (*pattern == *name) {
			pattern++;
			name++;
		} else if (after_star != NULL) {
			pattern = after_star;
			name = ++resume;
		} else {
			return false;
		}
	}
	return pattern[strspn(pattern, "*")] == '\0';
}

static bool is_among(const char *text, const struct node *first)
{
	for (const struct node *member = first; member != NULL; member = member->next) {
		if (strcmp(member->text, text) == 0)
			return true;
	}
	return false;
}

bool watch_asks_for(const struct watch *watch, const char *field_name)
{
	return is_among(field_name, watch->fields) || is_among("*", watch->fields);
}

bool rules_have_part(const struct rules *rules, const char *event_name, const char *part)
{
	const struct node *first = node_at(node_get(rules->parts, event_name), 0);

	return part == NULL ? first != NULL : is_among(part, first);
}

static bool text_is_like(const char *text, const struct node *part)
{
	if (*text == '\0')
		return false;
	if (part->next == NULL)
		return strcasecmp(text, part->text) == 0;

	size_t length = strlen(part->text);
	if (strncasecmp(text, part->text, length) != 0)
		return false;
	text += length;
	for (part = part->next; part->next != NULL; part = part->next) {
		length = strlen(part->text);
		for (; strncasecmp(text, part->text, length) != 0; text++) {
			if (*text == '\0')
				return false;
		}
		text += length;
	}
	length = strlen(part->text);
	size_t left = strlen(text);
	return left >= length && strcasecmp(text + left - length, part->text) == 0;
}

static enum truth value_is_like(struct value value, const struct node *parts)
{
	char digits[sizeof("-9223372036854775808")];

	switch (value.type) {
	case VALUE_MISSING:
		return NO;
	case VALUE_TEXT:
		return text_is_like(value.text, parts) ? YES : NO;
	case VALUE_INTEGER:
		snprintf(digits, sizeof(digits), "%" PRId64, value.integer);
		return text_is_like(digits, parts) ? YES : NO;
	case VALUE_LIST:
		for (const char *const *member = value.list; *member != NULL; member++) {
			if (text_is_like(*member, parts))
				return YES;
		}
		return NO;
	case VALUE_UNKNOWN:
	case VALUE_FLOAT:
		break;
	}
	return MAYBE;
}

static enum truth evaluate(const struct node *condition, field_lookup_t *lookup,
			   const void *context)
{
	if (node_is(condition, NODE_TRUE))
		return YES;

	const struct node *head = node_at(condition, 0);
	if (head == NULL)
		return MAYBE;
	const struct node *operand = head->next;

	if (strcmp(head->text, "like") == 0 && node_is(operand, NODE_TEXT) &&
	    is_text_array(operand->next) && operand->next->first != NULL)
		return value_is_like(lookup(context, operand->text), operand->next->first);
	if (strcmp(head->text, "not") == 0)
		return -evaluate(operand, lookup, context);

	bool is_or = strcmp(head->text, "or") == 0;
	if (!is_or && strcmp(head->text, "and") != 0)
		return MAYBE;
	enum truth decisive = is_or ? YES : NO, result = -decisive;
	for (; operand != NULL && result != decisive; operand = operand->next) {
		enum truth one = evaluate(operand, lookup, context);

		if (one == decisive || one == MAYBE)
			result = one;
	}
	return result;
}

bool rules_want(const struct rules *rules, const char *event_name, field_lookup_t *lookup,
		const void *context)
{
	for (size_t i = 0; i < rules->count; i++) {
		const struct watch *watch = &rules->watches[i];

		if (watch_names(watch, event_name) && evaluate(watch->when, lookup, context) != NO)
			return true;
	}
	return false;
}

#include "lib.h"
#include "array.h"

#include "link.h"
#include "report.h"

ARRAY_DEFINE_TYPE(field, struct field);

struct report {
	const struct subject *subject;
	const char *part; /* NULL for the whole event */
};

static struct value look_up(const void *subject, const char *name)
{
	return fields_get(subject, name);
}

/* Before a command has run, a field that it lacks may yet come. */
static struct value look_up_so_far(const void *subject, const char *name)
{
	struct value value = fields_get(subject, name);
	bool may_come = value.type == VALUE_MISSING && strcmp(name, "master_user") != 0;

	return may_come ? (struct value){ .type = VALUE_UNKNOWN } : value;
}

static void add_field(ARRAY_TYPE(field) *fields, const struct subject *subject, const char *name)
{
	const struct field *known;

	array_foreach(fields, known) {
		if (strcmp(known->name, name) == 0)
			return;
	}
	struct field field = { name, fields_get(subject, name) };
	array_push_back(fields, &field);
}

static bool is_look(const char *part)
{
	return null_strcmp(part, "look") == 0;
}

static bool may_send(const struct rules *rules, const char *event_name, const char *part)
{
	return part == NULL || rules_have_part(rules, event_name, is_look(part) ? NULL : part);
}

static const struct field *collect(const struct rules *rules, const void *context,
				   unsigned int *count_r)
{
	const struct report *report = context;
	const struct subject *subject = report->subject;
	const struct field name = { "event", TEXT_VALUE(subject->name) };
	ARRAY_TYPE(field) fields;
	bool wants_all = FALSE;

	/* The link has just read its input, and may now have another daemon's rules. */
	if (!may_send(rules, subject->name, report->part))
		return NULL;
	t_array_init(&fields, 16);
	array_push_back(&fields, &name);
	for (size_t i = 0; i < rules->count; i++) {
		if (!watch_names(&rules->watches[i], subject->name))
			continue;
		for (const struct node *one = rules->watches[i].fields; one != NULL; one = one->next) {
			if (strcmp(one->text, "*") == 0)
				wants_all = TRUE;
			else
				add_field(&fields, subject, one->text);
		}
	}
	if (wants_all) {
		for (const char *const *one = fields_names(subject); *one != NULL; one++)
			add_field(&fields, subject, *one);
	}
	return array_get(&fields, count_r);
}

struct verdict report_part(const struct subject *subject, const char *part)
{
	const struct rules *rules = link_rules();
	const struct report report = { subject, part };

	if (rules == NULL || !may_send(rules, subject->name, part) ||
	    !rules_want(rules, subject->name, is_look(part) ? look_up_so_far : look_up, subject))
		return (struct verdict){ 0, 0 };
	return link_report(collect, &report, part);
}

unsigned int report_event(const struct subject *subject)
{
	return report_part(subject, NULL).delay_ms;
}

bool report_has_part(const char *event_name, const char *part)
{
	const struct rules *rules = link_rules();

	return rules != NULL && may_send(rules, event_name, part);
}

bool report_is_watched(const char *event_name)
{
	const struct rules *rules = link_rules();

	for (size_t i = 0; rules != NULL && i < rules->count; i++) {
		if (watch_names(&rules->watches[i], event_name))
			return TRUE;
	}
	return FALSE;
}

/* For a daemon that names no parts. */
static bool asks_for_result(const struct rules *rules, const char *event_name)
{
	static const char *const result[] = {
		"status_code", "enhanced_code", "error", "duration", "source_location",
		"net_out_bytes", "bytes_out",
	};

	for (size_t i = 0; i < rules->count; i++) {
		for (size_t j = 0; j < N_ELEMENTS(result); j++) {
			if (watch_names(&rules->watches[i], event_name) &&
			    watch_asks_for(&rules->watches[i], result[j]))
				return TRUE;
		}
	}
	return FALSE;
}

unsigned int report_before(const struct subject *subject, enum reported *reported_r)
{
	const struct rules *rules = link_rules();

	*reported_r = REPORTED_NOTHING;
	if (rules == NULL || (rules->parts == NULL && asks_for_result(rules, subject->name)))
		return 0;
	*reported_r = rules->parts == NULL ? REPORTED_ALL : REPORTED_BEFORE;
	return report_part(subject, rules->parts == NULL ? NULL : "before").delay_ms;
}

unsigned int report_after(const struct subject *subject, enum reported reported)
{
	if (reported == REPORTED_ALL)
		return 0;
	return report_part(subject, reported == REPORTED_BEFORE ? "after" : NULL).delay_ms;
}

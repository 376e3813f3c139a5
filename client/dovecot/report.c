#include "lib.h"
#include "array.h"

#include "link.h"
#include "report.h"

ARRAY_DEFINE_TYPE(field, struct field);

static struct value look_up(const void *subject, const char *name)
{
	return fields_get(subject, name);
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

static const struct field *collect(const struct rules *rules, const void *context,
				   unsigned int *count_r)
{
	const struct subject *subject = context;
	const struct field name = { "event", TEXT_VALUE(subject->name) };
	ARRAY_TYPE(field) fields;
	bool wants_all = FALSE;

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

unsigned int report_event(const struct subject *subject)
{
	const struct rules *rules = link_rules();

	if (rules == NULL || !rules_want(rules, subject->name, look_up, subject))
		return 0;
	return link_report(collect, subject);
}

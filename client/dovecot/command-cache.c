#include "lib.h"

#include "command-cache.h"
#include "fields.h"
#include "link.h"

static struct cached_verdict {
	char input_name[15];
	bool may_match;
} verdicts[32];
static unsigned int verdict_count, rules_serial;

static struct value look_up_constant(const void *subject, const char *name)
{
	if (strcmp(name, "cmd_name") == 0 || strcmp(name, "user") == 0 ||
	    strcmp(name, "master_user") == 0 || strcmp(name, "event") == 0)
		return fields_get(subject, name);
	return (struct value){ .type = VALUE_UNKNOWN };
}

void command_cache_clear(void)
{
	verdict_count = 0;
}

bool command_may_match(const char *event_name, struct event *event, const char *input_name)
{
	const struct rules *rules = link_rules();

	if (rules == NULL)
		return FALSE;
	if (rules_serial != link_rules_serial())
		command_cache_clear();
	rules_serial = link_rules_serial();
	if (input_name == NULL)
		return TRUE;
	for (unsigned int i = 0; i < verdict_count; i++) {
		if (strcmp(verdicts[i].input_name, input_name) == 0)
			return verdicts[i].may_match;
	}

	const struct subject subject = { event_name, event, LOG_TYPE_DEBUG, NULL, 0 };
	struct cached_verdict verdict;
	T_BEGIN {
		verdict.may_match = rules_want(rules, event_name, look_up_constant, &subject);
	} T_END;
	if (verdict_count < N_ELEMENTS(verdicts) &&
	    i_strocpy(verdict.input_name, input_name, sizeof(verdict.input_name)) == 0)
		verdicts[verdict_count++] = verdict;
	return verdict.may_match;
}

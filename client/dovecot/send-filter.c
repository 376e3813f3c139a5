#include "lib.h"
#include "event-filter.h"
#include "str.h"

#include "plugin.h"
#include "send-filter.h"

static void add_query(struct event_filter *filter, const char *query)
{
	const char *error;

	if (*query != '\0' && event_filter_parse(query, filter, &error) < 0)
		i_error("throttle: cannot watch for events: %s", error);
}

#if DOVECOT_AT_LEAST(2, 4, 3)
void send_filter_set(const char *query)
{
	static struct event_filter **ours;

	if (ours == NULL)
		ours = event_global_debug_send_filter_register();
	event_filter_unref(ours);
	if (*query != '\0') {
		*ours = event_filter_create();
		add_query(*ours, query);
	}
	event_global_debug_send_filter_updated();
}

void send_filter_repair(void)
{
}
#else
static char *our_query;
static struct event_filter *stats_filter, *merged_filter;

static void merge(void)
{
	stats_filter = event_get_global_debug_send_filter();
	merged_filter = event_filter_create();
	if (stats_filter != NULL) {
		string_t *query = t_str_new(256);

		/* event_filter_merge() would forget that a query matches unnamed events. */
		event_filter_ref(stats_filter);
		event_filter_export(stats_filter, query);
		add_query(merged_filter, str_c(query));
	}
	add_query(merged_filter, our_query);
	event_set_global_debug_send_filter(merged_filter);
}

static void unmerge(void)
{
	if (merged_filter != NULL && event_get_global_debug_send_filter() == merged_filter) {
		if (stats_filter != NULL)
			event_set_global_debug_send_filter(stats_filter);
		else
			event_unset_global_debug_send_filter();
	}
	event_filter_unref(&stats_filter);
	event_filter_unref(&merged_filter);
}

void send_filter_set(const char *query)
{
	unmerge();
	i_free(our_query);
	our_query = i_strdup_empty(query);
	if (our_query != NULL)
		merge();
}

void send_filter_repair(void)
{
	if (merged_filter != NULL && event_get_global_debug_send_filter() != merged_filter) {
		unmerge();
		merge();
	}
}
#endif

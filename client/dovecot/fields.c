#include "lib.h"
#include "array.h"
#include "lib-event-private.h"
#include "mail-user.h"
#include "master-service.h"
#include "net.h"
#include "time-util.h"

#include "fields.h"
#include "plugin.h"

/* The names in 2.4, and in 2.3. */
static const char *const renamed[][2] = {
	{ "net_in_bytes", "bytes_in" },
	{ "net_out_bytes", "bytes_out" },
};

static const struct value missing = { .type = VALUE_MISSING };
static struct mail_user *session_user;

typedef void event_visitor_t(struct event *event, const char *name,
			     ARRAY_TYPE(const_string) *texts);

void fields_set_user(struct mail_user *user)
{
	session_user = user;
}

static void add_once(ARRAY_TYPE(const_string) *texts, const char *text)
{
	if (array_lsearch(texts, &text, i_strcmp_p) == NULL)
		array_push_back(texts, &text);
}

/* An event inherits from its parents, and from the global event and its parents. */
static void gather(const struct subject *subject, event_visitor_t *visit, const char *name,
		   ARRAY_TYPE(const_string) *texts_r)
{
	t_array_init(texts_r, 16);
	for (struct event *event = subject->event; event != NULL; event = event->parent)
		visit(event, name, texts_r);
	for (struct event *event = event_get_global(); event != NULL; event = event->parent)
		visit(event, name, texts_r);
}

static void add_members(struct event *event, const char *name, ARRAY_TYPE(const_string) *texts)
{
	const struct event_field *field = event_find_field_nonrecursive(event, name);
	const char *member;

	if (field == NULL || field->value_type != EVENT_FIELD_VALUE_TYPE_STRLIST ||
	    !array_is_created(&field->value.strlist))
		return;
	array_foreach_elem(&field->value.strlist, member)
		add_once(texts, member);
}

static void add_categories(struct event *event, const char *name ATTR_UNUSED,
			   ARRAY_TYPE(const_string) *texts)
{
	unsigned int count;
	struct event_category *const *categories = event_get_categories(event, &count);

	for (unsigned int i = 0; i < count; i++) {
		for (struct event_category *one = categories[i]; one != NULL; one = one->parent)
			add_once(texts, one->name);
	}
}

static void add_names(struct event *event, const char *name ATTR_UNUSED,
		      ARRAY_TYPE(const_string) *texts)
{
	unsigned int count;
	const struct event_field *fields = event_get_fields(event, &count);

	for (unsigned int i = 0; i < count; i++)
		add_once(texts, fields[i].key);
}

static struct value list_value(ARRAY_TYPE(const_string) *texts)
{
	array_append_zero(texts);
	return (struct value){ .type = VALUE_LIST, .list = array_front(texts) };
}

static struct value stored_value(const struct subject *subject, const char *name)
{
	ARRAY_TYPE(const_string) members;

	for (unsigned int i = 0; i < subject->extra_count; i++) {
		if (subject->extra[i].name[0] == name[0] && strcmp(subject->extra[i].name, name) == 0)
			return subject->extra[i].value;
	}

	const struct event_field *field = event_find_field_recursive(subject->event, name);
	if (field == NULL)
		return missing;
	switch (field->value_type) {
	case EVENT_FIELD_VALUE_TYPE_STR:
		return field->value.str[0] == '\0' ? missing : TEXT_VALUE(field->value.str);
	case EVENT_FIELD_VALUE_TYPE_INTMAX:
		return INTEGER_VALUE(field->value.intmax);
	case EVENT_FIELD_VALUE_TYPE_TIMEVAL:
		return (struct value){
			.type = VALUE_FLOAT,
			.real = field->value.timeval.tv_sec + field->value.timeval.tv_usec / 1e6,
		};
	case EVENT_FIELD_VALUE_TYPE_STRLIST:
		gather(subject, add_members, name, &members);
		return list_value(&members);
#if DOVECOT_2_4
	case EVENT_FIELD_VALUE_TYPE_IP:
		return TEXT_VALUE(net_ip2addr(&field->value.ip));
#endif
	}
	return missing;
}

static struct value master_user(void)
{
	static const char key[] = "master_user=";
	const char *const *field = session_user->userdb_fields;

	for (; field != NULL && *field != NULL; field++) {
		const char *name = *field + strnlen(*field, strlen(key));

		/* For the sake of ACLs, some userdbs name every user as their own master. */
		if (strncmp(*field, key, strlen(key)) == 0 && *name != '\0' &&
		    strcmp(name, session_user->username) != 0)
			return TEXT_VALUE(name);
	}
	return missing;
}

static struct value derived_value(const struct subject *subject, const char *name)
{
	const struct event *event = subject->event;

	if (strcmp(name, "event") == 0)
		return TEXT_VALUE(subject->name);
	if (strcmp(name, "category") == 0) {
		ARRAY_TYPE(const_string) categories;

		gather(subject, add_categories, NULL, &categories);
		add_once(&categories, failure_log_type_names[subject->log_type]);
		return list_value(&categories);
	}
	if (strcmp(name, "protocol") == 0)
		return TEXT_VALUE(master_service_get_name(master_service));
	if (strcmp(name, "source_location") == 0)
		return TEXT_VALUE(t_strdup_printf("%s:%u", event->source_filename,
						  event->source_linenum));
	if (strcmp(name, "duration") == 0) {
		struct timeval now;

		i_gettimeofday(&now);
		return INTEGER_VALUE(I_MAX(0, timeval_diff_usecs(&now, &event->tv_created)));
	}
	if (session_user != NULL && strcmp(name, "user") == 0)
		return TEXT_VALUE(session_user->username);
	if (session_user != NULL && strcmp(name, "master_user") == 0)
		return master_user();
	if (session_user != NULL && session_user->conn.remote_ip != NULL &&
	    strcmp(name, "remote_ip") == 0)
		return TEXT_VALUE(net_ip2addr(session_user->conn.remote_ip));
	for (unsigned int i = 0; i < N_ELEMENTS(renamed); i++) {
		for (unsigned int version = 0; version < 2; version++) {
			if (strcmp(name, renamed[i][version]) == 0)
				return stored_value(subject, renamed[i][1 - version]);
		}
	}
	return missing;
}

struct value fields_get(const struct subject *subject, const char *name)
{
	struct value value = stored_value(subject, name);

	if (value.type == VALUE_MISSING)
		return derived_value(subject, name);
	/* LMTP's stand-in for a user would be one key for all deliveries. */
	if (value.type == VALUE_TEXT && strcmp(name, "user") == 0 &&
	    strcmp(value.text, "raw mail user") == 0)
		return missing;
	return value;
}

const char *const *fields_names(const struct subject *subject)
{
	static const char *const derived[] = {
		"category", "source_location", "duration", "protocol", "user", "remote_ip",
		"master_user", "net_in_bytes", "net_out_bytes",
	};
	ARRAY_TYPE(const_string) names;

	gather(subject, add_names, NULL, &names);
	for (unsigned int i = 0; i < subject->extra_count; i++)
		add_once(&names, subject->extra[i].name);
	for (unsigned int i = 0; i < N_ELEMENTS(derived); i++)
		add_once(&names, derived[i]);
	return list_value(&names).list;
}

#include "lib.h"
#include "mail-storage-settings.h"
#include "mail-user.h"

#include "plugin.h"
#include "socket-path.h"

#if DOVECOT_2_4
#include "settings.h"

static const char *configured_path(struct mail_user *user)
{
	const struct throttle_settings *settings;
	const char *error;

	if (settings_get(user->event, &throttle_setting_parser_info, 0, &settings, &error) < 0) {
		i_error("throttle: cannot read throttle_socket_path: %s. "
			"Run `throttlectl dovecot-plugin` and restart Dovecot", error);
		return NULL;
	}
	const char *path = t_strdup(settings->throttle_socket_path);
	settings_free(settings);
	return path;
}
#else
static const char *configured_path(struct mail_user *user)
{
	return mail_user_plugin_getenv(user, "throttle_socket_path");
}
#endif

const char *socket_path_for(struct mail_user *user)
{
	const char *path = configured_path(user);

	if (path == NULL || *path == '\0')
		path = DEFAULT_SOCKET_PATH;
	return *path == '/' ? path : t_strconcat(user->set->base_dir, "/", path, NULL);
}

/* The plugin's one setting, throttle_socket_path. */
#ifndef THROTTLE_SOCKET_PATH_H
#define THROTTLE_SOCKET_PATH_H

#define DEFAULT_SOCKET_PATH "throttle"

struct mail_user;

/* An absolute path, on the data stack. */
const char *socket_path_for(struct mail_user *user);

/* Since 2.4; see setting-definition.c. */
struct throttle_settings {
	pool_t pool;
	const char *throttle_socket_path;
};
extern const struct setting_parser_info throttle_setting_parser_info;

#endif

/* Takes the plugin's place when that cannot be built for an upgraded Dovecot. It uses none of
   Dovecot's headers and states no version, so that any Dovecot loads it. */

#define EXPORTED __attribute__((visibility("default")))

void i_warning(const char *format, ...) __attribute__((weak));

EXPORTED void throttle_plugin_init(void *module __attribute__((unused)))
{
	/* throttlectl knows the file by the first words. */
	if (i_warning)
		i_warning("throttle: this is a placeholder, and throttles nothing. "
			  "Run `throttlectl dovecot-plugin` to see why");
}

EXPORTED void throttle_plugin_deinit(void)
{
}

-- Fails unless this server takes writes. Returns its time.
local time = redis.call('TIME')
redis.call('SET', KEYS[1], '', 'PX', 10000)
return time

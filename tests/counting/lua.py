"""Calls the functions of arithmetic.lua in a real Redis."""

from throttled.stores.redis.scripts import ARITHMETIC, Script, describe, pack, unpack

_CALLER = """
local functions = {
  weigh = weigh, given_back = given_back, after_verdict = after_verdict, merged = merged,
}
local results = {}
for index, call in ipairs(cmsgpack.unpack(ARGV[1])) do
  local record, refuses = functions[call[1]](bucket_set_of(call[2]), unpack(call, 3))
  results[index] = { record, refuses or false }
end
return cmsgpack.pack(results)
"""


def in_lua(redis, calls):
    """A call is a name, a bucket set, a record, further arguments and the time.

    Returns the record that each gives, and whether it refuses.
    """
    argument = [
        [name, describe(bucket_set, rest[-1]), record or False, *rest]
        for name, bucket_set, record, *rest in calls
    ]
    script = Script(*ARITHMETIC).source.decode() + _CALLER
    reply = redis.raw("EVAL", script, 0, value=pack(argument))
    assert not reply.startswith(b"ERR"), reply
    return [tuple(result) for result in unpack(reply)]

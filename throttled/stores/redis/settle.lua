-- Carries out parts of bills in order, after arithmetic.lua. KEYS has the key of each charge,
-- and then the copies, whose places there `copies` gives by the place of their charge.
-- Returns the time and each charge's record as it found it, or only the time if it came too late.
-- What is marked "rare" is missing when there are only plain charges; see scripts.py.

local time = redis.call('TIME')
local server_time = time[1] + time[2] / 1e6
local too_late, now, bucket_sets, steps, copies, receipt_key, receipt = unpack(cmsgpack.unpack(ARGV[1]))
if server_time > too_late then
  -- The daemon has given up on this call, and counted its events by itself.
  return cmsgpack.pack({ server_time })
end
now = now or server_time
for index = 1, #bucket_sets do bucket_sets[index] = bucket_set_of(bucket_sets[index]) end
for _, bucket_set in ipairs(bucket_sets) do -- rare
  if not knows_time(bucket_set, now) then return cmsgpack.pack({ server_time }) end
end

local stored, records, found, copy_of, counters = {}, {}, {}, copies and {} or NONE, #KEYS
for charge, place in pairs(copies or NONE) do -- rare
  copy_of[KEYS[charge]], counters = KEYS[place], counters - 1
end
for index = 1, counters do
  local key = KEYS[index]
  if stored[key] == nil then
    stored[key] = load_record(key, copy_of[key])
    records[key] = stored[key]
  end
end

-- `steps` is flat. A part is its step and its number of charges. Each charge then has its bucket set's
-- number, its cost, and whether it can refuse or, for giving back, the values that it left.
local at, done, charged, usage = 1, 0, {}, {}
while steps[at] do
  local step, count = steps[at], steps[at + 1]
  local refused = step == 'refused'
  local charging = refused or step == 'charge'
  for index = 1, count do
    local key, place = KEYS[done + index], at + 3 * index - 1
    local bucket_set, cost, detail = bucket_sets[steps[place]], steps[place + 1], steps[place + 2]
    local record, refuses = records[key], false
    found[done + index] = record
    if charging then
      charged[index], refuses, usage[index] = weigh(bucket_set, record, cost, now)
      refused = refused or (refuses and detail)
    elseif step == 'give back' then
      records[key] = given_back(bucket_set, record, cost, detail, now)
    elseif step == 'ham' or step == 'spam' then
      records[key] = after_verdict(bucket_set, record, step, now)
    end
  end
  for index = 1, charging and count or 0 do
    local key, bucket_set = KEYS[done + index], bucket_sets[steps[at + 3 * index - 1]]
    if not refused or bucket_set.count_refused then
      records[key] = charged[index]
    elseif records[key] then
      records[key] = weigh(bucket_set, records[key], 0, now, usage[index] > 1 and 1)
    end
  end
  at, done = at + 2 + 3 * count, done + count
end

-- Nothing is written before here, so a Redis that is full or read-only charges nothing at all.
for key, record in pairs(records) do
  if record ~= stored[key] then save_record(key, record, now, copy_of[key]) end
end
-- A receipt, in case this answer is lost. In KEYS, it would fail the call while the slot moves.
if receipt then redis.pcall('SET', receipt_key, receipt, 'EX', '86400') end
return cmsgpack.pack({ server_time, now, found })

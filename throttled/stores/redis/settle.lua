-- Carries out parts of bills in order, after arithmetic.lua. KEYS has the key of each charge.
-- Returns the time and each charge's record as it found it, or only the time if it came too late.

local GRACE, LONGEST_LIFE = 2, 1e11
local time = redis.call('TIME')
local server_time = time[1] + time[2] / 1e6
if server_time > tonumber(ARGV[1]) then
  -- The daemon has given up on this call, and counted its events by itself.
  return cmsgpack.pack({ server_time })
end
local now, meters, steps = unpack(cmsgpack.unpack(ARGV[2]))
now = now or server_time
for index, packed in ipairs(meters) do
  meters[index] = cmsgpack.unpack(packed)
end

local stored, records, found = {}, {}, {}
for _, key in ipairs(KEYS) do
  if stored[key] == nil then
    local value = redis.pcall('GET', key)
    stored[key] = is_record(value) and value
    records[key] = stored[key]
  end
end

-- `steps` is flat. A part is its step and its number of charges. Each charge then has its meter's
-- number, its cost, and whether it can refuse or, for giving back, the values that it left.
local at, done, charged, usage = 1, 0, {}, {}
while steps[at] do
  local step, count = steps[at], steps[at + 1]
  local refused = step == 'refused'
  local charging = refused or step == 'charge'
  for index = 1, count do
    local key, place = KEYS[done + index], at + 3 * index - 1
    local meter, cost, detail = meters[steps[place]], steps[place + 1], steps[place + 2]
    local record, refuses = records[key], false
    found[done + index] = record
    if charging then
      charged[index], refuses, usage[index] = weigh(meter, record, cost, now)
      refused = refused or (refuses and detail)
    elseif step == 'give back' then
      records[key] = given_back(meter, record, cost, detail, now)
    elseif step == 'ham' or step == 'spam' then
      records[key] = after_verdict(meter, record, step, now)
    elseif step == 'reset' then
      records[key] = false
    end
  end
  for index = 1, charging and count or 0 do
    local key, meter = KEYS[done + index], meters[steps[at + 3 * index - 1]]
    if not refused or meter.count_refused then
      records[key] = charged[index]
    elseif records[key] then
      records[key] = weigh(meter, records[key], 0, now, usage[index] > 1 and 1)
    end
  end
  at, done = at + 2 + 3 * count, done + count
end

-- Nothing is written before here, so a Redis that is full or read-only charges nothing at all.
for key, record in pairs(records) do
  if record ~= stored[key] then
    local life = record and struct.unpack('<d', record) - now + GRACE or 0
    if life > 0 then
      local milliseconds = string.format('%.0f', min(life, LONGEST_LIFE) * 1000 + 1)
      redis.call('SET', key, record, 'PX', milliseconds)
    else
      redis.call('DEL', key)
    end
  end
end
return cmsgpack.pack({ server_time, now, found })

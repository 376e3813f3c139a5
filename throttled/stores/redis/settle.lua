-- Carries out parts of bills in order, after arithmetic.lua. KEYS has the key of each charge.
-- Returns the time and each charge's record as it found it, or only the time if it came too late.

local GRACE, LONGEST_LIFE = 2, 1e11
local time = redis.call('TIME')
local server_time = time[1] + time[2] / 1e6
if server_time > tonumber(ARGV[1]) then
  -- The daemon has given up on this call, and counted its events by itself.
  return cmsgpack.pack({ server_time })
end
local now, meters, parts = unpack(cmsgpack.unpack(ARGV[2]))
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

local done, charged, usage = 0, {}, {}
for _, part in ipairs(parts) do
  -- After the step, each charge is its meter's number, cost, can_refuse and any values taken.
  local step, first = part[1], done
  local refused = step == 'refused'
  for index = 2, #part do
    done = done + 1
    local charge, key = part[index], KEYS[done]
    local meter, record = meters[charge[1]], records[key]
    found[done] = record
    if step == 'charge' or step == 'refused' then
      local refuses
      charged[index], refuses, usage[index] = weigh(meter, record, charge[2], now)
      refused = refused or (refuses and charge[3])
    elseif step == 'give back' then
      records[key] = given_back(meter, record, charge[2], charge[4], now)
    elseif step == 'ham' or step == 'spam' then
      records[key] = after_verdict(meter, record, step, now)
    elseif step == 'reset' then
      records[key] = false
    end
  end
  if step == 'charge' or step == 'refused' then
    for index = 2, #part do
      local meter, key = meters[part[index][1]], KEYS[first + index - 1]
      if not refused or meter.count_refused then
        records[key] = charged[index]
      elseif records[key] then
        records[key] = weigh(meter, records[key], 0, now, usage[index] > 1 and 1)
      end
    end
  end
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

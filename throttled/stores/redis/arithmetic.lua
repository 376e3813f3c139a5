-- throttled.counting again, operation for operation, so that both arrive at the same bytes.
-- A meter is what scripts.py makes of one. Its values are a flat list: two numbers for each slot.

local TOLERANCE, IDLE_LIFE, LEAST_DEBT_KEPT, MAX_USAGE = 1e-6, 172800, 100, 1e30
local min, max, floor = math.min, math.max, math.floor

local function is_record(value)
  return type(value) == 'string' and #value >= 13 and #value == 13 + 20 * value:byte(13)
end

local function values_of(meter, record)
  if record and record:sub(13, 12 + #meter.signature) == meter.signature then
    return { struct.unpack(meter.values_format, record, 13 + #meter.signature) }
  end
  local values, count = {}, record and record:byte(13) or 0
  for slot = 1, meter.slots do
    local id, first, second = meter.signature:sub(4 * slot - 2, 4 * slot + 1), 0, 0
    for stored = 1, count do
      if record:sub(10 + 4 * stored, 13 + 4 * stored) == id then
        first, second = struct.unpack('<dd', record, 4 * count + 16 * stored - 2)
      end
    end
    values[2 * slot - 1], values[2 * slot] = first, second
  end
  return values
end

local function record_of(meter, expires, usage, values)
  return struct.pack(meter.record_format, expires, min(usage, MAX_USAGE), meter.signature,
    unpack(values, 1, 2 * meter.slots))
end

-- Returns the level and stamp with the cost added, and when the bucket is empty again.
local function add(bucket, limit, rate, level, stamp, cost, now)
  local expire = bucket.expire
  if rate then
    local idle = max(now - stamp, 0)
    local left = idle < expire and max(level - idle * rate, 0) or 0
    level = min(left, limit + max(rate * expire, LEAST_DEBT_KEPT)) + cost
    return level, now, now + min(level / rate, expire)
  end
  local ends, latest = now + expire, now + expire
  if bucket.kind == 'clock' then
    ends = (floor(now / expire) + 1) * expire
    latest = stamp <= latest and stamp or ends + expire
  end
  if level ~= 0 and now < stamp then
    ends = min(stamp, latest)
    return level + cost, ends, ends
  end
  return cost, ends, ends
end

local function bounded(multiplier, most)
  return min(max(multiplier, 1 / most), most)
end

-- Returns a dynamic bucket's limit and rate for this key, and how long to keep its multipliers.
local function scaled(bucket, values, at, live, cost, now)
  local dynamic, limit, rate = bucket.dynamic, bucket.limit, bucket.rate
  local place, by_rate, by_burst = dynamic.place, 1, 1
  if live and values[place] ~= 0 then
    by_rate = bounded(values[place], dynamic.max_rate_mult)
    by_burst = bounded(values[place + 1], dynamic.max_bucket_mult)
  end
  values[place], values[place + 1] = by_rate, by_burst
  if by_rate == 1 and by_burst == 1 then
    return limit, rate, 0
  elseif rate then
    limit, rate = max(limit * by_burst, min(limit, 1)), rate * by_rate
  else
    limit = max(floor(limit * by_rate + TOLERANCE), 1)
  end
  local idle = add(bucket, limit, rate, values[at], values[at + 1], 0, now) == 0
  if idle and limit < cost and cost <= bucket.limit then
    limit = cost
  end
  return limit, rate, now + max(bucket.expire, IDLE_LIFE)
end

-- Returns the record with the cost added, whether a bucket that refuses is over, and the usage.
local function weigh(meter, record, cost, now, least_usage)
  local values, expires, usage, refuses = values_of(meter, record), 0, least_usage or 0, false
  for index, bucket in ipairs(meter.buckets) do
    local at, limit, rate = 2 * index - 1, bucket.limit, bucket.rate
    if bucket.dynamic then
      local live, keep_until = record and struct.unpack('<d', record) > now, 0
      limit, rate, keep_until = scaled(bucket, values, at, live, cost, now)
      expires = max(expires, keep_until)
    end
    local level, stamp, empty_at = add(bucket, limit, rate, values[at], values[at + 1], cost, now)
    values[at], values[at + 1] = level, stamp
    if level ~= 0 and empty_at > expires then expires = empty_at end
    if level / limit > usage then usage = level / limit end
    if bucket.refuses and level > limit + TOLERANCE then refuses = true end
  end
  return record_of(meter, expires, usage, values), refuses, usage
end

-- Lets `change` edit the up-to-date values, and returns the record that follows from them.
local function edited(meter, record, now, change)
  local values = values_of(meter, (weigh(meter, record, 0, now)))
  for index, bucket in ipairs(meter.buckets) do
    change(bucket, values, 2 * index - 1)
  end
  return (weigh(meter, record_of(meter, now + 1, 0, values), 0, now))
end

local function after_verdict(meter, record, verdict, now)
  return edited(meter, record, now, function(bucket, values)
    local dynamic = bucket.dynamic
    if dynamic then
      local place = dynamic.place
      local by_rate = values[place] * dynamic[verdict .. '_factor_rate']
      local by_burst = values[place + 1] * dynamic[verdict .. '_factor_burst']
      values[place] = bounded(by_rate, dynamic.max_rate_mult)
      values[place + 1] = bounded(by_burst, dynamic.max_bucket_mult)
    end
  end)
end

-- Undoes a charge that left the values `taken`, except for what has drained or ended since.
local function given_back(meter, record, cost, taken, now)
  return edited(meter, record, now, function(bucket, values, at)
    local left = taken[at + 1] == values[at + 1] and cost or 0
    if bucket.rate then
      local rate = bucket.rate * (bucket.dynamic and values[bucket.dynamic.place] or 1)
      left = min(cost, (add(bucket, math.huge, rate, taken[at], taken[at + 1], 0, now)))
    end
    values[at] = max(values[at] - left, 0)
  end)
end

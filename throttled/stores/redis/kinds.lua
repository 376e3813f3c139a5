-- buckets.py again, operation for operation, so that both arrive at the same bytes.
-- A bucket's state is values[at] and what follows. `combine` has no twin: it adds another
-- up-to-date state to this one.

local TOLERANCE, LEAST_DEBT_KEPT, SLICES = 1e-6, 100, 20

local clock, first_use, token, window, calendar, rolling, like = {}, {}, {}
local KINDS = { clock = clock, ['first-use'] = first_use, token = token }

do -- rare
  function like(parent, child)
    return setmetatable(child or {}, { __index = parent })
  end
  window = { parts = 1 }
  calendar, rolling = like(like(window, clock)), like(window, { parts = SLICES + 1 })
  like(window, first_use)
  KINDS.calendar, KINDS.rolling = calendar, rolling
end

function window.parts_ended(_, values, at, now) -- rare
  return values[at] ~= 0 and now < values[at + 1] and 0 or 1
end

function window.part_of(values, at, left) -- rare
  return left[at + 1] == values[at + 1] and 0
end

function window.adjust(values, at, _, amount) -- rare
  values[at] = max(values[at] + amount, 0)
end

function window.take_back(bucket, values, at, cost, left) -- rare
  local part = bucket.kind.part_of(values, at, left)
  if part then bucket.kind.adjust(values, at, part, -cost) end
end

function window.combine(values, at, other) -- rare
  if values[at] == 0 then values[at + 1] = other[at + 1] end
  values[at] = values[at] + other[at]
end

function window.scale(bucket, by_rate) -- rare
  bucket.limit = max(floor(bucket.limit * by_rate + TOLERANCE), 1)
end

function clock.next_ends(bucket, now)
  local ends = (floor(now / bucket.expire) + 1) * bucket.expire
  return ends, ends + bucket.expire
end

function clock.count(bucket, values, at, cost, now)
  local ends = values[at + 1]
  if values[at] ~= 0 and now < ends then
    values[at] = values[at] + cost
    if ends > now + bucket.expire then
      ends = min(ends, select(2, bucket.kind.next_ends(bucket, now)))
    end
  else
    values[at], ends = cost, bucket.kind.next_ends(bucket, now)
  end
  values[at + 1] = ends
  return ends
end

-- Redis knows no time zones, so the daemon sends the midnights around the present.
function calendar.next_ends(bucket, now) -- rare
  local starts, index = bucket.starts, 2
  while index < #starts - 1 and starts[index] <= now do index = index + 1 end
  return starts[index], starts[index + 1]
end

function first_use.count(bucket, values, at, cost, now)
  local ends = now + bucket.expire
  if values[at] ~= 0 and now < values[at + 1] then
    values[at], ends = values[at] + cost, min(values[at + 1], ends)
  else
    values[at] = cost
  end
  values[at + 1] = ends
  return ends
end

function rolling.parts_ended(bucket, values, at, now) -- rare
  local passed = floor(now / (bucket.expire / SLICES)) - values[at + 2]
  return values[at] ~= 0 and min(max(passed, 0), rolling.parts) or rolling.parts
end

function rolling.count(bucket, values, at, cost, now) -- rare
  local length, first = bucket.expire / SLICES, at + 3
  local newest, ended = floor(now / length), rolling.parts_ended(bucket, values, at, now)
  if ended > 0 then
    for part = SLICES, 0, -1 do
      values[first + part] = part >= ended and values[first + part - ended] or 0
    end
    rolling.adjust(values, at, 0, 0)
  else
    newest = min(values[at + 2], newest + 1)
  end
  values[at], values[first] = values[at] + cost, values[first] + cost
  values[at + 1], values[at + 2] = (newest + 1) * length, newest
  local unused = 0
  while unused < SLICES and values[first + unused] == 0 do unused = unused + 1 end
  return (newest - unused + rolling.parts) * length
end

function rolling.part_of(values, at, left) -- rare
  local part = max(values[at + 2] - left[at + 2], 0)
  return part < rolling.parts and part
end

function rolling.adjust(values, at, part, amount) -- rare
  values[at + 3 + part] = max(values[at + 3 + part] + amount, 0)
  local level = 0
  for each = 0, SLICES do level = level + values[at + 3 + each] end
  values[at] = level
end

function rolling.combine(values, at, other) -- rare
  for place = at + 3, at + 3 + SLICES do values[place] = values[place] + other[place] end
  rolling.adjust(values, at, 0, 0)
end

function token.count(bucket, values, at, cost, now)
  local rate, expire, idle = bucket.rate, bucket.expire, max(now - values[at + 1], 0)
  local left = idle < expire and max(values[at] - idle * rate, 0) or 0
  local level = min(left, bucket.limit + max(rate * expire, LEAST_DEBT_KEPT)) + cost
  values[at], values[at + 1] = level, now
  return now + min(level / rate, expire)
end

function token.take_back(bucket, values, at, cost, left) -- rare
  local idle = max(values[at + 1] - left[at + 1], 0)
  if idle < bucket.expire then
    values[at] = max(values[at] - min(cost, max(left[at] - idle * bucket.rate, 0)), 0)
  end
end

function token.combine(values, at, other) -- rare
  window.combine(values, at, other)
end

function token.scale(bucket, by_rate, by_burst) -- rare
  bucket.limit = max(bucket.limit * by_burst, min(bucket.limit, 1))
  bucket.rate = bucket.rate * by_rate
end

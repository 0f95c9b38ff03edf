-- Adds a post to the board, unless the board has changed since the caller read it.
--
-- KEYS: the mark; the ledger's entries; the blocks in format 1; where to keep this post for those who follow.
-- ARGV: the mark that the caller has read, empty if there was none; the post, as JSON; the life of the first three
--       keys and that of the last, in milliseconds.
-- Returns 0 if it was not posted, 1 if it was, and 2 if it was but the board had been empty or had lost its entries.

if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then
  return 0
end

local post = cjson.decode(ARGV[2])

local function write(key, fields)
  for _, field in ipairs(fields) do
    if field[2] == '' then
      redis.call('HDEL', key, field[1])
    else
      redis.call('HSET', key, field[1], field[2])
    end
  end
  redis.call('PEXPIRE', key, ARGV[3])
end

-- If the entries have been evicted, the chain of posts is left broken, so that everyone compares everything.
local is_whole = redis.call('PEXPIRE', KEYS[2], ARGV[3]) == 1 and ARGV[1] ~= ''
if is_whole then
  redis.call('SET', KEYS[4], ARGV[2], 'PX', ARGV[4])
end
write(KEYS[2], post.entries)
write(KEYS[3], post.blocks)
redis.call('SET', KEYS[1], post.mark, 'PX', ARGV[3])
return is_whole and 1 or 2

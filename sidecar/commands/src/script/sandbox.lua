-- Builds what a script sees: no files, no way to change what the next script finds, and no way to catch
-- the error that stops it. Gives that environment, and the function that calls a script.
local globals, helpers = ...
local charge, explain, locate, next_match = helpers.charge, helpers.explain, helpers.locate, helpers.next_match
local rep, sort, insert, resume = string.rep, table.sort, table.insert, coroutine.resume
local environment
local views = {}

local function refuse()
  error("Attempt to modify a readonly table", 2)
end

local function view(library)
  local proxy = setmetatable({}, { __index = library, __newindex = refuse, __metatable = false })
  views[proxy] = true
  return proxy
end

local function caught(succeeded, ...)
  if succeeded then
    return true, ...
  end
  return false, explain((...))
end

-- The library's own loops are not counted as instructions, so those that can be long are replaced or charged.
string.find, string.match, string.gsub = helpers.find, helpers.match, helpers.gsub
string.dump, string.gfind = nil, nil
getmetatable("").__metatable = false

function string.gmatch(text, pattern)
  local offset = 0
  local function advance(next_offset, ...)
    offset = next_offset or math.huge
    return ...
  end
  return function()
    return advance(next_match(text, pattern, offset))
  end
end

function string.rep(text, count)
  charge(tonumber(count) or 0)
  return rep(text, count)
end

function table.sort(list, ...)
  charge(#list * math.log(#list + 1) * 8)
  return sort(list, ...)
end

function table.insert(list, ...)
  if views[list] then
    refuse()
  elseif select("#", ...) == 2 then
    charge(#list - (tonumber((...)) or 0))
  end
  return insert(list, ...)
end

function coroutine.resume(...)
  return caught(resume(...))
end

globals.string, globals.table, globals.math, globals.coroutine = string, table, math, coroutine
for name, library in pairs(globals) do
  globals[name] = view(library)
end
for _, name in ipairs({
  "_VERSION", "assert", "error", "gcinfo", "getmetatable", "ipairs", "next", "pairs", "rawequal", "rawget",
  "select", "setmetatable", "tonumber", "tostring", "type", "unpack",
}) do
  globals[name] = _G[name]
end

function globals.collectgarbage(option)
  if option == "count" then
    return collectgarbage("count")
  end
  charge(collectgarbage("count") * 100)
  return collectgarbage()
end

function globals.loadstring(text, name)
  if string.byte(text) == 27 then
    return nil, "compiled code cannot be loaded"
  end
  charge(#text)
  local chunk, failure = loadstring(text, name)
  return chunk and setfenv(chunk, environment), failure
end

function globals.rawset(target, key, value)
  if views[target] then
    refuse()
  end
  return rawset(target, key, value)
end

function globals.pcall(...)
  return caught(pcall(...))
end

-- A handler that ran where the error was raised could run with the meter off.
function globals.xpcall(body, handler)
  local function handle(succeeded, ...)
    if succeeded then
      return true, ...
    end
    return false, select(2, caught(pcall(handler, (...))))
  end
  return handle(caught(pcall(body)))
end

environment = view(setmetatable(globals, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
}))
globals._G = environment

local function note_line(failure)
  locate()
  return failure
end

return environment, function(script)
  return xpcall(script, note_line)
end

# Usage: check.rb MODE PORT. See mod.rs.

require 'dalli'
require 'openssl'

def check(actual, expected)
  raise "expected #{expected.inspect[0, 200]}, got #{actual.inspect[0, 200]}" if actual != expected
end

mode, port = ARGV
# The default of one second is too close to the pause of a failover on a busy machine.
options = { namespace: mode, socket_timeout: 20 }
host = '127.0.0.1'
if mode == 'dalli-secure'
  host = '127.0.0.2'
  context = OpenSSL::SSL::SSLContext.new
  context.set_params(ca_file: 'ca.pem', verify_hostname: false)
  options.update(ssl_context: context, username: 'ann', password: 'secret')
end
client = Dalli::Client.new("#{host}:#{port}", options)

values = (0...60).to_h { |n| ["key:#{n}", { number: n, bytes: Random.new(n).bytes(n * n * 37) }] }
values.each { |key, value| client.set(key, value) }
check(client.incr('counter', 1, 0, 41), 41)
client.set('swapped', 'old')
_, token = client.get_cas('swapped')
puts 'stored'
$stdout.flush

sleep 0.02 until File.exist?('go')
values.each { |key, value| check(client.get(key), value) }
# Dalli 3.0.6 calls a method that its own TLS socket lacks.
check(client.get_multi(*values.keys, 'absent'), values) unless mode == 'dalli-secure'
check(client.incr('counter'), 42)
check(%w[new late].map { |value| !!client.set_cas('swapped', value, token) }, [true, false])
check(client.get('swapped'), 'new')
check([client.touch('swapped', 100), client.delete('swapped')], [true, true])
check(client.get('swapped'), nil)

% Reads the datagrams of `spikeband bridge udp-out`, and prints each position that is safe to act on.
% It is tested with Octave and its instrument-control package, and untried in MATLAB.
function read_udp(port, count)
  socket = udpport("LocalHost", "127.0.0.1", "LocalPort", port, "Timeout", 30);
  for each = 1:count
    bytes = uint8(read(socket, 288, "uint8"));
    assert(numel(bytes) == 288 && strcmp(char(bytes(1:4)), "SPKB"), "no datagram from spikeband");
    fingers = double(typecast(bytes(7:8), "uint16"));
    seq = typecast(bytes(9:16), "uint64");
    quality = typecast(bytes(25:28), "uint32");
    position = typecast(bytes(33:32 + 4 * fingers), "single");
    if quality == 0
      fprintf("%d%s\n", seq, sprintf(" %.4f", position));
    else
      fprintf("%d stop\n", seq);
    end
  end
end

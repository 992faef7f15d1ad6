// Spiking-band power: each channel's magnitudes, summed over a bin. The amplifier has limited the band already.
module sbp_extractor #(
    parameter CHANNELS = 1,
    parameter BITS = 16,
    parameter BIN_SAMPLES = 100,
    parameter SHIFT = 0
) (
    input wire clock,  // one rising edge a sample
    input wire reset,
    input wire [BITS*CHANNELS-1:0] samples,  // signed, with channel 0 lowest
    output wire [16*CHANNELS-1:0] features,
    output wire ready
);
    function [BITS*CHANNELS-1:0] magnitudes(input [BITS*CHANNELS-1:0] words);
        integer channel;
        reg signed [BITS-1:0] sample;
        for (channel = 0; channel < CHANNELS; channel = channel + 1) begin
            sample = words[BITS*channel+:BITS];
            magnitudes[BITS*channel+:BITS] = sample < 0 ? -sample : sample;  // unsigned, so the lowest sample fits too
        end
    endfunction

    bin_sums #(.CHANNELS(CHANNELS), .BITS(BITS), .BIN_SAMPLES(BIN_SAMPLES), .SHIFT(SHIFT)) sums (
        .clock(clock), .reset(reset), .values(magnitudes(samples)), .features(features), .ready(ready)
    );
endmodule

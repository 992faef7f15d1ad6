// Threshold crossings: how often in a bin each channel falls below minus its threshold.
module crossing_extractor #(
    parameter CHANNELS = 1,
    parameter BITS = 16,
    parameter BIN_SAMPLES = 1000,
    parameter SHIFT = 0,
    parameter RECTIFIES = 0,                    // 1 counts rises above the threshold too, as in the spiking band
    parameter [16*CHANNELS-1:0] THRESHOLDS = 0  // unsigned, with channel 0 first
) (
    input wire clock,
    input wire reset,
    input wire [BITS*CHANNELS-1:0] samples,  // signed, with channel 0 lowest
    output wire [16*CHANNELS-1:0] features,
    output wire ready
);
    wire [CHANNELS-1:0] is_beyond;
    reg [CHANNELS-1:0] was_beyond;

    genvar channel;
    generate
        for (channel = 0; channel < CHANNELS; channel = channel + 1) begin : by_channel
            localparam signed [16:0] THRESHOLD = {1'b0, THRESHOLDS[16*(CHANNELS-1-channel)+:16]};
            wire signed [BITS-1:0] sample = samples[BITS*channel+:BITS];
            assign is_beyond[channel] = sample < -THRESHOLD || (RECTIFIES && sample > THRESHOLD);
        end
    endgenerate

    always @(posedge clock) was_beyond <= reset ? 0 : is_beyond;

    bin_sums #(.CHANNELS(CHANNELS), .BITS(1), .BIN_SAMPLES(BIN_SAMPLES), .SHIFT(SHIFT)) counts (
        .clock(clock), .reset(reset), .values(is_beyond & ~was_beyond), .features(features), .ready(ready)
    );
endmodule

// Each channel's sum over a bin, as a 16-bit feature. Both extractors end in this.
module bin_sums #(
    parameter CHANNELS = 1,
    parameter BITS = 16,          // of a value, which is unsigned
    parameter BIN_SAMPLES = 100,  // at least 2
    parameter SHIFT = 0           // feature = sum / 2^SHIFT, saturated. It may be negative
) (
    input wire clock,  // one rising edge a sample
    input wire reset,
    input wire [BITS*CHANNELS-1:0] values,
    output reg [16*CHANNELS-1:0] features,  // they keep still for a whole bin
    output reg ready                        // high for one clock when they are new
);
    localparam SUM_BITS = BITS + $clog2(BIN_SAMPLES);  // so wide that no sum overflows
    localparam LEFT = SHIFT < 0 ? -SHIFT : 0;
    localparam RIGHT = SHIFT > 0 ? SHIFT : 0;

    reg [$clog2(BIN_SAMPLES)-1:0] taken;
    wire is_last = taken == BIN_SAMPLES - 1;

    always @(posedge clock) begin
        taken <= reset || is_last ? 0 : taken + 1;
        ready <= !reset && is_last;
    end

    genvar channel;
    generate
        for (channel = 0; channel < CHANNELS; channel = channel + 1) begin : by_channel
            reg [SUM_BITS-1:0] total;
            wire [SUM_BITS-1:0] sum = total + values[BITS*channel+:BITS];
            wire [SUM_BITS+LEFT+15:0] scaled = sum << LEFT >> RIGHT;

            always @(posedge clock) begin
                total <= reset || is_last ? 0 : sum;
                if (is_last) features[16*channel+:16] <= scaled > 32767 ? 32767 : scaled[15:0];
            end
        end
    endgenerate
endmodule

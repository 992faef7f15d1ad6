// The digital part of an implant for decoder @@decoder. The two clocks must come from one source.
module implant (
    input wire sample_clock,  // @@sample_hz Hz: it rises once for each row of inputs
    input wire clock,         // the filter's: @@clocks_per_sample times as fast
    input wire reset,         // high for a rising edge of each clock
    input wire [@@bits*@@features-1:0] inputs,
    output wire [16*@@features-1:0] features,
    output wire [16*@@fingers-1:0] position,
    output wire done
);
    wire ready;
    @@source_of_features
    filter filter (.clock(clock), .reset(reset), .start(ready), .features(features), .position(position), .done(done));
endmodule

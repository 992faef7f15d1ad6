// The extractor of the features that decoder @@decoder reads.
module extractor (
    input wire clock, reset,
    input wire [@@bits*@@features-1:0] samples,
    output wire [16*@@features-1:0] features,
    output wire ready
);
    @@extractor_module #(
@@extractor_parameters
    ) extract (
        .clock(clock), .reset(reset), .samples(samples), .features(features), .ready(ready)
    );
endmodule

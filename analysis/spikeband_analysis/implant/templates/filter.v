// The Kalman filter with the coefficients of decoder @@decoder. design.json says what the words mean.
module filter (
    input wire clock, reset, start,
    input wire [16*@@features-1:0] features,
    output wire [16*@@fingers-1:0] position,
    output wire done
);
    kalman_filter #(
@@filter_parameters
    ) kalman (
        .clock(clock), .reset(reset), .start(start), .features(features), .position(position), .done(done)
    );
endmodule

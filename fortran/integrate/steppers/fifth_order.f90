!> The coefficients of Dormand and Prince's Runge-Kutta method of order 5, with its error estimator and its dense output
!> of order 4 (Hairer, Norsett and Wanner 1993). The last stage is the slope at the end of the step.
module dynowrap_fifth_order
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   integer, parameter, public :: short_stages = 7
   real(wp), parameter, public :: short_nodes(short_stages) = [0.0_wp, 0.2_wp, 0.3_wp, 0.8_wp, 8.0_wp/9, 1.0_wp, 1.0_wp]
   !> The rows of the strictly lower triangle, one after another.
   real(wp), parameter, public :: short_couplings(short_stages*(short_stages - 1)/2) = [ &
      1.0_wp/5, &
      3.0_wp/40, 9.0_wp/40, &
      44.0_wp/45, -56.0_wp/15, 32.0_wp/9, &
      19372.0_wp/6561, -25360.0_wp/2187, 64448.0_wp/6561, -212.0_wp/729, &
      9017.0_wp/3168, -355.0_wp/33, 46732.0_wp/5247, 49.0_wp/176, -5103.0_wp/18656, &
      35.0_wp/384, 0.0_wp, 500.0_wp/1113, 125.0_wp/192, -2187.0_wp/6784, 11.0_wp/84]
   real(wp), parameter, public :: short_error(short_stages) = [ &
      71.0_wp/57600, 0.0_wp, -71.0_wp/16695, 71.0_wp/1920, -17253.0_wp/339200, 22.0_wp/525, -1.0_wp/40]
   !> Of the quartic that is added to Hermite's cubic, and vanishes with its slope at both ends.
   real(wp), parameter, public :: short_bulge(short_stages) = [ &
      -12715105075.0_wp/11282082432.0_wp, 0.0_wp, 87487479700.0_wp/32700410799.0_wp, &
      -10690763975.0_wp/1880347072.0_wp, 701980252875.0_wp/199316789632.0_wp, -1453857185.0_wp/822651844.0_wp, &
      69997945.0_wp/29380423.0_wp]
end module dynowrap_fifth_order

!> Sequential quadratic programming.
module dynowrap_sqp
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_nonlinear_program, only: nonlinear_program_t, sqp_options_t, sqp_result_t
   use dynowrap_status, only: status_bad_argument
   implicit none (type, external)
   private
   public :: solve_sqp
contains
   recursive subroutine solve_sqp(problem, guess, options, monitor, outcome)
      class(nonlinear_program_t), intent(inout) :: problem
      real(wp), intent(in) :: guess(:)
      type(sqp_options_t), intent(in) :: options
      class(monitor_t), intent(inout) :: monitor
      type(sqp_result_t), intent(out) :: outcome

      associate (unused => [problem%n_constraints, options%method, monitor%verdict])
      end associate
      outcome%x = guess
      outcome%status = status_bad_argument
   end subroutine solve_sqp
end module dynowrap_sqp

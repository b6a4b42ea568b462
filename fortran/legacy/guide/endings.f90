!> The cause and the remedy of each ending, in the guide's terms.
module dynowrap_guide_endings
   use dynowrap_guide_options, only: options_t, info_interpolation, info_iterations, rw_tolerance
   use dynowrap_guide_text, only: text
   use dynowrap_guide_user, only: request_t, request_name
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_nonlinear_program, only: max_sqp_unknowns
   use dynowrap_status, only: status_ok, status_infeasible, status_integration_failed, status_max_iterations, &
                              status_not_finite, status_stalled, status_time_limit, status_too_large, status_unbounded
   implicit none (type, external)
   private
   public :: explain
contains
   subroutine explain(status, options, last_fault, failure_time, violation, message)
      integer, intent(in) :: status
      type(options_t), intent(in) :: options
      type(request_t), intent(in) :: last_fault
      real(wp), intent(in) :: failure_time, violation
      character(len=:), allocatable, intent(out) :: message

      select case (status)
      case (status_ok)
         message = "The optimum was found."
         return
      case (status_max_iterations)
         message = "The limit of "//text(options%info(info_iterations))//" iterations was reached. Raise info(2), " &
                   //"or start again from this point."
      case (status_time_limit)
         message = "The time limit was reached."
      case (status_infeasible)
         message = "No point was found that meets the constraints. Widen the bounds, or try another guess."
      case (status_unbounded)
         message = "The cost falls without limit. Add bounds, or check its sign."
      case (status_not_finite)
         message = "A value was not finite. Check the guess, and set bounds that keep the model in its domain."
      case (status_stalled)
         message = "The optimiser made no more progress. Check the gradients with ifail = -2, make rw(1) and rw(2) " &
                   //"smaller than rw(3), or try the other info(15)."
         if (options%info(info_interpolation) < 2) message = message//" A higher info(6) gives better gradients."
      case (status_integration_failed)
         message = "The integration failed"
         if (is_finite(failure_time)) message = message//" at t = "//text(failure_time)
         message = message//". The solution may grow without limit there; try another guess or wider tolerances."
      case (status_too_large)
         message = "The problem is too large for the memory, or has over "//text(max_sqp_unknowns) &
                   //" optimised variables. Use fewer intervals."
      case default
         message = "The computation ended with status "//text(status)//"."
      end select
      if (violation > options%rw(rw_tolerance)) then
         message = message//" The constraints are missed by up to "//text(violation)//"."
      end if
      if (last_fault%routine /= 0) message = message//" NaN or infinity came from "//trim(request_name(last_fault))//"."
   end subroutine explain
end module dynowrap_guide_endings

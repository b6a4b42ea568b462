!> The steppers by number.
module dynowrap_integrators
   use dynowrap_automatic, only: automatic_t
   use dynowrap_ddassl, only: ddassl_t
   use dynowrap_runge_kutta, only: runge_kutta_t
   use dynowrap_status, only: status_bad_argument, status_too_large
   use dynowrap_stepper, only: stepper_t
   use dynowrap_vode, only: vode_t, family_adams, family_bdf
   implicit none (type, external)
   private
   public :: new_stepper

   !> Only `method_automatic` and `method_ddassl` take algebraic equations. `method_vode` changes family by itself.
   integer, parameter, public :: method_automatic = 0, method_vode = 1, method_adams = 2, method_bdf = 3, &
                                 method_ddassl = 4, method_runge_kutta = 5
contains
   subroutine new_stepper(method, stepper, status)
      integer, intent(in) :: method
      class(stepper_t), allocatable, intent(out) :: stepper
      integer, intent(out) :: status

      select case (method)
      case (method_automatic)
         allocate (automatic_t :: stepper, stat=status)
      case (method_vode, method_adams, method_bdf)
         allocate (vode_t :: stepper, stat=status)
      case (method_ddassl)
         allocate (ddassl_t :: stepper, stat=status)
      case (method_runge_kutta)
         allocate (runge_kutta_t :: stepper, stat=status)
      case default
         status = status_bad_argument
         return
      end select
      if (status /= 0) then
         status = status_too_large
         return
      end if
      select type (stepper)
      type is (vode_t)
         if (method == method_adams) stepper%family = family_adams
         if (method == method_bdf) stepper%family = family_bdf
      end select
   end subroutine new_stepper
end module dynowrap_integrators

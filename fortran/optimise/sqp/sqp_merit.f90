!> The functions by which a line search weighs the cost against the constraints.
module dynowrap_sqp_merit
   use dynowrap_kinds, only: wp
   use dynowrap_nonlinear_program, only: method_slsqp
   use dynowrap_sqp_point, only: point_t, step_t
   implicit none (type, external)
   private
   public :: new_merit

   type, abstract, public :: merit_t
      real(wp), allocatable :: penalties(:)
   contains
      procedure(aim_interface), deferred :: aim
      procedure(value_interface), deferred :: value
   end type merit_t

   !> Han and Powell's exact penalty function, which Kraft uses.
   type, extends(merit_t) :: exact_penalty_t
   contains
      procedure :: aim => aim_penalty
      procedure :: value => penalty_value
   end type exact_penalty_t

   !> Schittkowski's augmented Lagrangian. The search moves its multipliers along with x.
   type, extends(merit_t) :: augmented_lagrangian_t
      integer :: searches = 0
      real(wp), allocatable :: units(:)  !! Of the penalties.
      real(wp), allocatable :: estimates(:), change(:)
   contains
      procedure :: aim => aim_lagrangian
      procedure :: value => lagrangian_value
   end type augmented_lagrangian_t

   abstract interface
      !> Set the penalties so that `step` descends, and return the slope along it.
      subroutine aim_interface(self, point, step, last_length, slope)
         import :: merit_t, point_t, step_t, wp
         implicit none (type, external)
         class(merit_t), intent(inout) :: self
         type(point_t), intent(in) :: point
         type(step_t), intent(in) :: step
         real(wp), intent(in) :: last_length  !! The fraction of the step before that was taken.
         real(wp), intent(out) :: slope
      end subroutine aim_interface

      !> At a point that lies the fraction `length` along the step.
      pure real(wp) function value_interface(self, point, length)
         import :: merit_t, point_t, wp
         implicit none (type, external)
         class(merit_t), intent(in) :: self
         type(point_t), intent(in) :: point
         real(wp), intent(in) :: length
      end function value_interface
   end interface
contains
   subroutine new_merit(method, n_constraints, merit)
      integer, intent(in) :: method, n_constraints
      class(merit_t), allocatable, intent(out) :: merit
      real(wp) :: zeros(n_constraints)

      zeros = 0
      if (method == method_slsqp) then
         allocate (merit, source=exact_penalty_t(zeros))
      else
         allocate (merit, source=augmented_lagrangian_t(penalties=zeros, estimates=zeros, change=zeros, units=zeros))
      end if
   end subroutine new_merit

   subroutine aim_penalty(self, point, step, last_length, slope)
      class(exact_penalty_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step
      real(wp), intent(in) :: last_length
      real(wp), intent(out) :: slope

      associate (unused => last_length)
      end associate
      self%penalties = max(abs(step%multipliers), (self%penalties + abs(step%multipliers))/2)
      slope = dot_product(point%gradient, step%direction) - (1 - step%relaxation)*sum(self%penalties*point%violations())
   end subroutine aim_penalty

   pure real(wp) function penalty_value(self, point, length) result(value)
      class(exact_penalty_t), intent(in) :: self
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: length

      associate (unused => length)
      end associate
      value = point%cost + sum(self%penalties*point%violations())
   end function penalty_value

   subroutine aim_lagrangian(self, point, step, last_length, slope)
      class(augmented_lagrangian_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step
      real(wp), intent(in) :: last_length
      real(wp), intent(out) :: slope
      real(wp) :: rates(size(self%penalties)), needed(size(self%penalties))
      integer :: attempt

      self%estimates = self%estimates + last_length*self%change
      if (self%searches == 0) self%units = natural_penalties(point, step)
      self%searches = self%searches + 1
      self%change = step%multipliers - self%estimates
      needed = 2*count(self%change /= 0)*self%change**2/max((1 - step%relaxation)*step%curvature, sqrt(tiny(slope)))
      ! Large penalties may fall, but ever less, so that they settle.
      self%penalties = max(min(self%penalties, self%searches*sqrt(self%units*self%penalties)), needed, self%units)
      rates = matmul(step%direction, point%normals)
      do attempt = 1, 10
         slope = dot_product(point%gradient, step%direction) &
                 - sum(merge((self%estimates - self%penalties*point%constraints)*rates &
                             + point%constraints*self%change, self%estimates*self%change/self%penalties, &
                             binding(self, point, self%estimates)))
         if (slope <= -step%curvature/4) exit
         self%penalties = 10*self%penalties
      end do
   end subroutine aim_lagrangian

   !> Those at which each constraint's term would weigh as much along the step as the model's curvature.
   pure function natural_penalties(point, step) result(penalties)
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step
      real(wp) :: penalties(size(point%constraints))

      penalties = point%constraints**2 + sum(point%normals**2, dim=1)*sum(step%direction**2)
      penalties = max(step%curvature, sqrt(tiny(1.0_wp)))/merge(penalties, 1.0_wp, penalties > 0)
   end function natural_penalties

   !> The constraints on the quadratic piece of the function.
   pure function binding(self, point, estimates)
      type(augmented_lagrangian_t), intent(in) :: self
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: estimates(:)
      logical :: binding(size(estimates))

      binding = point%constraints*self%penalties <= estimates
      binding(:point%n_equalities) = .true.
   end function binding

   pure real(wp) function lagrangian_value(self, point, length) result(value)
      class(augmented_lagrangian_t), intent(in) :: self
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: length
      real(wp) :: estimates(size(self%estimates))

      estimates = self%estimates + length*self%change
      value = point%cost - sum(merge((estimates - self%penalties*point%constraints/2)*point%constraints, &
                                     estimates**2/(2*self%penalties), binding(self, point, estimates)))
   end function lagrangian_value
end module dynowrap_sqp_merit
